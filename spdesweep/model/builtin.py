"""The built-in models and noises, written as a user would write them."""

from typing import Any

# In initial data. On a rectangle it becomes the arch that spans the two sides.
ARCH = "sin(pi*x)"
_INITIAL = ["sin(pi*x)", "-sin(pi*x)/2 + 0.05*randn"]
_GINZBURG_LANDAU = {"diffusion": 1, "reaction": "u - u^3", "initial": _INITIAL}

MODELS: dict[str, dict[str, Any]] = {
    "ginzburg_landau": {"fields": {"u": _GINZBURG_LANDAU}},
    "cahn_hilliard": {
        "fields": {"u": {"hyperdiffusion": 1, "reaction": "laplace(u^3 - u)", "initial": _INITIAL}}
    },
    "cahn_hilliard_printed": {
        "fields": {"u": {"hyperdiffusion": 1, "reaction": "laplace(1 - 3*u^2)", "initial": _INITIAL}}
    },
    "uncoupled": {
        "fields": {"u": _GINZBURG_LANDAU, "v": {"diffusion": 1, "reaction": "v", "initial": _INITIAL}}
    },
    # Parameters as in the codes of Alla, Monti and Sgura (arXiv:2203.05998), except for rho.
    "dib": {
        "parameters": {
            "rho": 1,
            "A1": 10,
            "A2": 1,
            "B": 66,
            "C": 3,
            "D": "C*(1-alpha)*(1-gamma+gamma*alpha)/(alpha*(1+gamma*alpha))",
            "alpha": 0.5,
            "gamma": 0.2,
            "k2": 2.5,
            "k3": 1.5,
            "d1": 1,
            "d2": 20,
        },
        "fields": {
            "u": {
                "diffusion": "d1",
                "reaction": "rho*(A1*(1-v)*u - A2*u^3 - B*(v-alpha))",
                "initial": ["sin(pi*x)/2", "-sin(pi*x)/4 + 0.05*randn"],
            },
            "v": {
                "diffusion": "d2",
                "reaction": "rho*(C*(1+k2*u)*(1-v)*(1-gamma*(1-v)) - D*v*(1+k3*u)*(1+gamma*v))",
                "boundary_value": "alpha",
                "initial": ["alpha + 0.1*sin(pi*x)", "alpha - 0.1*sin(pi*x) + 0.05*randn"],
            },
        },
    },
}

NOISES = {"additive": "1", "linear": "u", "quadratic": "u^2"}
