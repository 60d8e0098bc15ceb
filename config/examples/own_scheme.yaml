# A scheme of your own beside two built-in ones. This one takes Milstein's term from a difference of g, as Platen's
# scheme does, so it has the strong order 1 without a derivative. See the figure of the errors.
name: own_scheme
model: {name: rod, fields: {u: {diffusion: 0.05, reaction: u - u^3, initial: sin(pi*x)}}}
noise: {name: bounded, g: sin(2*u), covariance: scalar}
sigma: 0.6
scheme:
  - crank_nicolson
  - bdf2
  - name: derivative-free
    step:
      - V = U + sqrt(h)*g(U)
      - M = (g(V) - g(U))*(dW^2 - h*Q)/(2*sqrt(h))
      - U_new = U + h*(f(U) + f(U_new))/2 + g(U)*dW + M
dt: [1/256, 1/128, 1/64, 1/32, 1/16]
dx: 1/16
t_end: 1
accuracy: 3%
