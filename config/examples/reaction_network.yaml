# The chemical Langevin equation of ∅ → A, A ⇌ B and B → ∅ with diffusion: one Wiener process for each reaction.
name: reaction_network
model:
  name: network
  length: 4
  boundary: neumann
  parameters: {birth: 200, forth: 2, back: 1, death: 0.5}
  fields:
    A: {drift: A_xx + birth - forth*A + back*B, initial: [300, 330]}
    B: {drift: 0.1*B_xx + forth*A - (back + death)*B, initial: [400, 380]}
noise:
  name: reactions
  terms:
    - {g: {A: sqrt(birth)}, covariance: white}
    - {g: {A: -sqrt(forth*A), B: sqrt(forth*A)}, covariance: white, shared: true}
    - {g: {A: sqrt(back*B), B: -sqrt(back*B)}, covariance: white, shared: true}
    - {g: {B: -sqrt(death*B)}, covariance: white}
scheme: [euler_maruyama, crank_nicolson, backward_euler]
dt: [0.02, 0.5]
dx: 0.5
paths: 64
observables: {molecules: integral(A + B)}
