"""The hooks through which maketables reads a result."""

from abc import ABC, abstractmethod

import pandas as pd

from etdid.model.estimates import Estimates
from etdid.report.exhibit import Model


class ReadByMaketables(ABC):
    """maketables does not escape labels, so those given here have no underscore."""

    _estimates: Estimates

    @property
    @abstractmethod
    def _model(self) -> Model: ...

    @abstractmethod
    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """Pointwise intervals."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table, interval = self._estimates.pointwise, self.conf_int(0.95)
        names = {"b": "estimate", "se": "std_error", "t": "statistic", "p": "p_value"}
        columns = pd.DataFrame({key: table[name] for key, name in names.items()}, interval.index)
        return columns.assign(ci95l=interval["lower"], ci95u=interval["upper"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._model.main.outcome

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        main = self._model.main
        names = [main.outcome, *self._estimates.terms]
        return {name: name.replace("_", " ") for name in names if "_" in name} | dict(
            main.variable_labels
        )

    @property
    def __maketables_vcov_info__(self) -> dict[str, object]:
        options = self._estimates.options
        return {"vcov_type": options.inference, "clustervar": options.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {name.lower(): name for name in self._model.main.footer}

    def __maketables_stat__(self, key: str) -> object:
        footer = {name.lower(): text for name, text in self._model.main.footer.items()}
        return {
            "N": self._estimates.study.tally.rows,
            "se_type": footer["inference"],
            **footer,
        }.get(key)
