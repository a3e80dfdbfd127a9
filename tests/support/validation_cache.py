"""Most tests change one thing in the same small plant, so most of their measures repeat another test's.

Great Expectations judges each of our checks on every value that it has not yet passed. Only a check whose values it
has all passed before gets that verdict again. Failures and a project's own suites always reach the library.
"""

import copy
import functools
from collections import defaultdict


def memoize_passing_runs(run):
    """Wraps `kilnledger.validation.gx_runner.run`."""
    passed_values, verdicts = defaultdict(set), {}

    @functools.wraps(run)
    def remembering(name, expectations, frame, result_format):
        if result_format != "BOOLEAN_ONLY" or not all("code" in (each.meta or {}) for each in expectations):
            return run(name, expectations, frame, result_format)
        checks = [each.meta["name"] for each in expectations]
        values = [{value for value in frame[each.column].tolist() if value == value} for each in expectations]
        new = [n for n, check in enumerate(checks) if check not in verdicts or values[n] - passed_values[check]]
        fresh = dict(zip(new, run(name, [expectations[n] for n in new], frame, result_format), strict=True))
        for n, verdict in fresh.items():
            if verdict.passed:
                passed_values[checks[n]] |= values[n]
                verdicts[checks[n]] = verdict
        return [fresh.get(n) or copy.deepcopy(verdicts[check]) for n, check in enumerate(checks)]

    return remembering
