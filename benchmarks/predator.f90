! `PredatorAndPrey` of tests/cases/oscillators.py for AUTO-07p, which takes u' = f(u, mu).

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)

  f(1) = u(1) * (3 - 3 * u(1) - u(2)) - par(1) * (1 - exp(-5 * u(1)))
  f(2) = u(2) * (3 * u(1) - 1)
end subroutine

! The branch starts where both species live and nothing is harvested.
subroutine stpnt(ndim, u, par, t)
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 0
  u = [1d0 / 3, 2d0]
end subroutine
