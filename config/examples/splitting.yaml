# The numerical section of a paper on a splitting scheme. docs/publishing.md turns it into tables and figures.
name: splitting
model: {name: allen_cahn, fields: {u: {diffusion: 0.1, reaction: 4*(u - u^3), initial: sin(pi*x)}}}
noise: {name: additive, covariance: q_wiener, decay: 3}
sigma: 0.2
scheme:
  - {name: Lie-Trotter, step: U_new = flow(reaction_flow(U) + g(U)*dW)}
  - strang_splitting
  - {name: stabilised, parameters: {s: 2}, step: U_new = U + h*(diffusion(U_new) + R(U)/(1 + s*h)) + g(U)*dW}
dt: [1/10, 1/20, 1/50, 1/100]
intervals: [4, 8, 16, 64]
t_end: 0.5
paths: 200
contractivity: false
observables: {energy: integral(u^2)}
reference: {dt: 1/2000, intervals: 256, scheme: crank_nicolson}
