"""Problems from UFL forms, on DOLFINx or on legacy FEniCS."""
