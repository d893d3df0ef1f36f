"""LISO at alpha = 1, in stages that either driver can run: modes, their shapes, then draws."""

from liso_jax._phases.posterior.curvature import Curvature
from liso_jax._phases.posterior.draws import Draws
from liso_jax._phases.posterior.modes import Restarts, Valleys
from liso_jax._phases.posterior.scouts import Scouts
from liso_jax._phases.posterior.stage import Setting, Stage


def stages(setting: Setting) -> list[Stage]:
    kinds: list[type[Stage]] = [Restarts, Valleys, Curvature]
    if setting.plan.scouts:
        kinds += [Scouts, Curvature, Valleys]
    kinds.append(Draws)
    return [stage for kind in kinds if (stage := kind(setting)).steps]
