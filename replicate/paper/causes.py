CAUSES: dict[str, str] = {}
UNEXPECTED = ""
