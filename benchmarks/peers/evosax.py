"""An evosax strategy in one `lax.scan`, as its documentation runs it."""

import jax


def trace_strategy(strategy_class, fun, x0, population, generations, key, observe, **settings):
    """The last state, and `observe(state)` after each generation."""
    strategy = strategy_class(population_size=population, solution=x0)
    params = strategy.default_params.replace(**settings)

    def step(state, key):
        ask_key, tell_key = jax.random.split(key)
        points, state = strategy.ask(ask_key, state, params)
        state, _ = strategy.tell(tell_key, points, jax.vmap(fun)(points), state, params)
        return state, observe(state)

    init_key, key = jax.random.split(key)
    state = strategy.init(init_key, x0, params)
    return jax.lax.scan(step, state, jax.random.split(key, generations))


def run_strategy(*args, **settings):
    """The last mean and the best value."""
    state, _ = trace_strategy(*args, lambda state: None, **settings)
    return state.mean, state.best_fitness
