! The stirred tank of tests/cases/reactor.py for AUTO-07p, which takes u' = f(u, mu).

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision :: rate

  rate = par(1) * exp(u(3))
  f(1) = rate * (1 - u(1)) - u(1)
  f(2) = rate * (1 - u(1) - 0.04d0 * u(2)) - u(2)
  f(3) = 8 * rate * (1 - u(1) + 0.04d0 * u(2)) - 2.55d0 * u(3)
end subroutine

! The branch starts from the cold tank, which is the solution at mu = 0.
subroutine stpnt(ndim, u, par, t)
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 0
  u = 0
end subroutine
