"""The run behind `posterior`, in both drivers."""

from typing import Any

from liso_jax._jax.structs import struct
from liso_jax._phases.phase import Phase
from liso_jax._phases.posterior.draws import Draws
from liso_jax._phases.posterior.estimates import estimate, estimate_so_far
from liso_jax._phases.posterior.modes import ModeSearch
from liso_jax._phases.posterior.stage import Progress, Setting
from liso_jax._problem.task import Task
from liso_jax._run.plan import Plan
from liso_jax._run.posterior_result import Posterior
from liso_jax._run.result import Status


@struct
class Inference(Plan):
    setting: Setting

    @property
    def task(self) -> Task:
        return self.setting.task

    def first(self) -> Progress:
        return Progress.first()

    def phases(self) -> list[Phase]:
        return [ModeSearch(self.setting), Draws(self.setting)]

    def result(self, run: Progress, ending: Any) -> Posterior:
        found = (estimate_so_far if ending == Status.STOPPED else estimate)(self.setting, run)
        return Posterior.of(found, self.task)
