"""The run behind `posterior`, in both drivers."""

from typing import Any

from liso_jax._jax.structs import struct
from liso_jax._phases.phase import Phase
from liso_jax._phases.posterior import stages
from liso_jax._phases.posterior.estimates import estimate
from liso_jax._phases.posterior.stage import Progress, Setting
from liso_jax._problem.task import Task
from liso_jax._run.plan import Plan
from liso_jax._run.posterior_result import Posterior


@struct
class Inference(Plan):
    setting: Setting

    @property
    def task(self) -> Task:
        return self.setting.task

    def first(self) -> Progress:
        return Progress.first()

    def phases(self) -> list[Phase]:
        return list(stages(self.setting))

    def result(self, run: Progress, ending: Any) -> Posterior:
        return Posterior.of(estimate(self.setting, run), self.task)
