"""The peers of the speed benchmark, each on its documented fast route.

Each builder returns a function that does one whole search or fine-tuning and gives the runs' final losses.
"""

import itertools
import logging
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

INPUTS, HIDDEN, WEIGHTS = 8, 10, 101
POPULATION = GENERATIONS = 100
Loss = Callable[[Tensor], Tensor]
Work = Callable[[], list[float]]


def vectorised_loss(X: Tensor, y: Tensor) -> Loss:
    def loss(weights: Tensor) -> Tensor:
        first, second, bias, last = weights.split([INPUTS * HIDDEN, HIDDEN, HIDDEN, 1], dim=1)
        hidden = torch.addmm(bias.reshape(-1, 1), first.reshape(-1, INPUTS), X.T).tanh()
        outputs = torch.bmm(second[:, None], hidden.view(len(weights), HIDDEN, -1))[:, 0] + last
        return (outputs - y).square().mean(dim=1) / 2

    return loss


def evotorch_ga(loss: Loss, device: torch.device, size: int = WEIGHTS) -> Work:
    from evotorch import Problem
    from evotorch.algorithms import GeneticAlgorithm
    from evotorch.operators import GaussianMutation, SimulatedBinaryCrossOver

    logging.getLogger("evotorch").setLevel(logging.ERROR)

    def work() -> list[float]:
        problem = Problem("min", loss, solution_length=size, initial_bounds=(-1, 1), vectorized=True, device=device)
        operators = [SimulatedBinaryCrossOver(problem, tournament_size=4, eta=8), GaussianMutation(problem, stdev=0.03)]
        search = GeneticAlgorithm(problem, popsize=POPULATION, operators=operators, re_evaluate=False)
        search.run(GENERATIONS)
        return [float(search.population.evals.min())]

    return work


def pygad_ga(loss: Loss, device: torch.device) -> Work:
    import pygad

    def fitness(search: object, solutions: np.ndarray, indices: object) -> list[float]:
        return (-loss(torch.tensor(solutions, dtype=torch.float32, device=device))).tolist()

    def work() -> list[float]:
        search = pygad.GA(
            num_generations=GENERATIONS, sol_per_pop=POPULATION, num_parents_mating=POPULATION // 2, num_genes=WEIGHTS,
            fitness_func=fitness, fitness_batch_size=POPULATION, init_range_low=-1, init_range_high=1,
            random_mutation_min_val=-0.1, random_mutation_max_val=0.1, suppress_warnings=True,
        )  # fmt: skip
        search.run()
        return [-float(np.max(search.last_generation_fitness))]

    return work


def evox_pso(loss: Loss, device: torch.device, route: str, runs: int) -> Work:
    """`route` is eager, compiled, vmapped (compiled over `runs` runs) or graphed (that, replayed as a CUDA graph)."""
    from evox.algorithms import PSO
    from evox.core import Problem, compile, use_state, vmap
    from evox.workflows import StdWorkflow

    class Network(Problem):
        def evaluate(self, population: Tensor) -> Tensor:
            return loss(population)

    def started() -> StdWorkflow:
        bound = torch.ones(WEIGHTS, device=device)
        workflow = StdWorkflow(PSO(POPULATION, -bound, bound, device=device), Network(), device=device)
        workflow.init_step()
        # The first step leaves two buffers as one tensor, and stacking would drop one of them.
        workflow.algorithm.local_best_fit = workflow.algorithm.local_best_fit.clone()
        return workflow

    workflow = started()
    step = workflow.step if route == "eager" else compile(workflow.step)
    mode = "reduce-overhead" if route == "graphed" else None
    batched_step = compile(vmap(use_state(workflow.step), randomness="different"), mode=mode)

    # Building and starting the workflows is left out of the time, which favours the peer.
    starts = [started() for _ in range(runs)]
    saved = itertools.cycle([start.state_dict() for start in starts])
    parameters, buffers = torch.func.stack_module_state(starts)

    def best(state: dict[str, Tensor]) -> Tensor:
        return next(value for name, value in state.items() if name.endswith("local_best_fit")).amin(dim=-1)

    @torch.no_grad()
    def single() -> list[float]:
        workflow.load_state_dict(next(saved))
        for _ in range(GENERATIONS):
            step()
        return [float(best(workflow.state_dict()))]

    @torch.no_grad()
    def vmapped() -> list[float]:
        state = {name: value.clone() for name, value in (parameters | buffers).items()}
        for _ in range(GENERATIONS):
            state = batched_step(state)
            if route == "graphed":
                # The next replay overwrites a graph's outputs.
                state = {name: value.clone() for name, value in state.items()}
        return best(state).tolist()

    return vmapped if route in ("vmapped", "graphed") else single


def pycma(loss: Loss, device: torch.device, is_diagonal: bool) -> Work:
    import cma

    seeds = itertools.count(1)

    def work() -> list[float]:
        options = {"seed": next(seeds), "verbose": -9, "CMA_diagonal": is_diagonal}
        search = cma.CMAEvolutionStrategy(np.zeros(WEIGHTS), 0.2, options)
        while search.countevals < POPULATION * GENERATIONS:
            candidates = search.ask()
            weights = torch.tensor(np.array(candidates), dtype=torch.float32, device=device)
            search.tell(candidates, loss(weights).tolist())
        return [search.result.fbest]

    return work


def torch_lm(X: Tensor, y: Tensor, start: Callable[[], nn.Module], epochs: int) -> Work:
    import torch_levenberg_marquardt as tlm

    def work() -> list[float]:
        model = start()
        trainer = tlm.training.LevenbergMarquardtModule(
            model, loss_fn=tlm.loss.MSELoss(), learning_rate=1.0, solve_method="cholesky"
        )
        for _ in range(epochs):
            trainer.training_step(X, y[:, None])
        return [float((model(X)[:, 0] - y).square().mean().detach())]

    return work
