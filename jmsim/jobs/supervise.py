"""What happens before and after a run of Snakemake: the lock, the job limit, the verdict.

Snakemake keeps only the last `onstart` and `onsuccess` that it reads, and none from a module. So
those are left to the user, and this wraps the method with which Snakemake runs a workflow.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from jmsim.errors import InputError
from jmsim.jobs import results_folder
from jmsim.jobs.plan import Plan


def supervise(workflow: Any, plan: Plan) -> None:
    """A job on a cluster has a Snakemake of its own, which needs none of this."""
    results_folder.refuse_windows()
    if not workflow.is_main_process:
        return
    plan.check_job_count(on_cluster=True)  # The fewest, for commands such as --dag.
    # A module's Snakefile is read again for each `use rule`, and must not lock itself out.
    supervised = vars(workflow).setdefault("jmsim_results_folders", set())
    if plan.results.resolve() not in supervised:
        supervised.add(plan.results.resolve())
        workflow.execute = partial(_execute, workflow.execute, workflow, plan)


def is_on_cluster(workflow: Any) -> bool:
    """Whether the jobs go to a scheduler, or in a dry run, whether they would.

    A job's own Snakemake must divide the replicates as the one that submitted it did.
    """
    if workflow.dryrun:
        return _is_set_up_for_a_cluster(workflow)
    return workflow.non_local_exec or workflow.remote_exec


def _is_set_up_for_a_cluster(workflow: Any) -> bool:
    """A dry run hides its executor. But for a remote one, Snakemake always has these two."""
    settings = workflow.resource_settings
    return settings.nodes is not None and settings.default_resources is not None


def _execute(
    execute: Callable[..., Any], workflow: Any, plan: Plan, *, executor_plugin: Any, **settings: Any
) -> Any:
    run = partial(execute, executor_plugin=executor_plugin, **settings)
    executor = executor_plugin.common_settings
    try:
        if executor.dryrun_exec:
            plan.check_job_count(on_cluster=_is_set_up_for_a_cluster(workflow))
            return run()
        plan.check_job_count(on_cluster=not executor.local_exec)
        lock = results_folder.lock(plan.results)
    except InputError as error:
        sys.exit(f"jmsim: {error}")
    with lock:
        outcome = run()  # It raises if a job fails.
        for study in plan.studies:
            results_folder.remove_partial_files(plan.results / study)
    print(f"\n{results_folder.last_verdict(plan.results)}")
    return outcome
