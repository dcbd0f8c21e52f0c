"""Checking a cluster's software and GPUs, by small Ray tasks that run on its nodes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from creditsim.errors import InputError
from creditsim.execution.threads import set_environment
from creditsim.task.base import AnyTask, first_gpu_problem
from creditsim.task.design import Settings
from creditsim.task.software import differences, in_a_parcel, installed
from creditsim.user_code.parcels import Parcel

_PROBE_SECONDS = 120


def living_nodes(having: str | None = None) -> list[dict[str, Any]]:
    """Give Ray's records of the living nodes, or only of those that have the resource `having`."""
    nodes: Any = ray.nodes
    alive = [node for node in nodes() if node["Alive"]]
    return [node for node in alive if not having or node["Resources"].get(having)]


def ask_node(node: str, question: Callable[..., Any], *arguments: object) -> Any:
    place = NodeAffinitySchedulingStrategy(node, soft=False)
    remote: Any = ray.remote(question)
    return remote.options(num_cpus=0, max_retries=0, scheduling_strategy=place).remote(*arguments)


def check_software(identity: tuple[str, list[str]], software: Mapping[str, str]) -> None:
    """Refuse a node that is up and has other software. An actor checks one that joins later."""
    nodes = living_nodes("CPU")
    answers = [ask_node(node["NodeID"], installed, *identity) for node in nodes]
    for node, answer in zip(nodes, answers, strict=True):
        try:
            problem = differences(software, ray.get(answer, timeout=_PROBE_SECONDS), software)
        except RayTaskError as error:
            problem = last_line(error)
        except RayError:
            continue  # The node has just gone.
        if problem:
            raise InputError(
                f"the node {node['NodeManagerHostname']} has other software than this process: "
                f"{problem}"
            )


def gpu_problem_on_the_nodes(
    task: AnyTask, models: Sequence[Settings], share: float, variables: Mapping[str, str | None]
) -> str | None:
    """Give a problem only if every GPU has one. The workers find out which of them do.

    Each trial has a process of its own, which gives the GPU's memory back when it ends.
    """
    remote: Any = ray.remote(num_cpus=0, max_calls=1, scheduling_strategy="SPREAD")
    probe = remote(_gpu_problem_of_a_parcel)
    parcel = in_a_parcel(task)

    def problem_in_all(count: int, claim: float) -> str | None:
        claiming = probe.options(num_gpus=claim)
        trials = [claiming.remote(parcel, models, variables) for _ in range(count)]
        try:
            problems: list[str | None] = ray.get(trials, timeout=_PROBE_SECONDS)
        except GetTimeoutError:
            # Another program has the GPUs. The run will wait for one, and say so.
            for trial in trials:
                ray.cancel(trial)
            return None
        except RayError as error:
            raise InputError(
                f"cannot try out the cluster's GPU ({last_line(error)}). Run again, or set "
                "device: cpu."
            ) from None
        return problems[0] if all(problems) else None

    problem = problem_in_all(1, share)
    gpus = sum(int(node["Resources"]["GPU"]) for node in living_nodes("GPU"))
    return problem_in_all(gpus, 1) if problem and gpus > 1 else problem


def _gpu_problem_of_a_parcel(
    parcel: Parcel, models: Sequence[Settings], variables: Mapping[str, str | None]
) -> str | None:
    set_environment(variables)
    return first_gpu_problem(parcel.install(), models)


def last_line(error: BaseException) -> str:
    return str(error).strip().rpartition("\n")[2]
