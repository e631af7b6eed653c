"""The public environment: a loop written by hand, and an agent from Stable-Baselines3.

The agent needs `pip install stable-baselines3`.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from timing import main

import jaxrm

MARKET = jaxrm.markets.named("poisson-falling")


def by_hand(
    env: jaxrm.Environment, policy: jaxrm.Policy, seasons: int, key: jax.Array
) -> jax.Array:
    """Each season's profit, from the four methods and the environment alone."""
    first, second, rest = jax.random.split(key, 3)
    world = env.reset(first)[1]

    def period(carry: tuple, key: jax.Array) -> tuple:
        mind, world = carry
        acting, choosing, selling = jax.random.split(key, 3)
        problem = world.problem
        mind, offers = policy.act(problem, mind, world.period, world.stock, acting)
        action = jax.random.choice(
            choosing, env.num_actions, p=jnp.append(offers, 1 - offers.sum())
        )
        _, world, reward, *_, info = env.step(selling, world, action)
        return (policy.observe(problem, mind, info["seen"]), world), reward

    def season(carry: tuple, key: jax.Array) -> tuple:
        opening, *keys = jax.random.split(key, world.problem.periods + 1)
        opened = policy.start_season(carry[1].problem, carry[0], opening), carry[1]
        carry, rewards = jax.lax.scan(period, opened, jnp.stack(keys))
        return carry, rewards.sum()

    start = policy.init(world.problem, second), world
    return jax.lax.scan(season, start, jax.random.split(rest, seasons))[1]


def percent(profits: np.ndarray) -> str:
    regret = 100 * (1 - profits / jaxrm.solve_dp(MARKET).value)
    return f"{regret.mean():.2f} ± {stats.sem(regret):.2f}%"


def hand() -> None:
    """ts_dp() driven by hand over 200 seasons, beside simulate"""
    env, trials = jaxrm.Environment(MARKET), 48
    policy = jaxrm.ts_dp(horizon=200).prepare(MARKET.problem, seasons=200)
    play = jax.jit(lambda key: by_hand(env, policy, 200, key))
    ours = np.array([play(key).mean() for key in jax.random.split(jax.random.key(0), trials)])
    theirs = jaxrm.simulate(MARKET, jaxrm.ts_dp(), seasons=200, trials=trials).revenue[0]
    print(f"regret by hand {percent(ours)}, in simulate {percent(theirs.mean(axis=1))}")


def agent() -> None:
    """PPO with its defaults on the Gymnasium adapter, beside ts_dp(), by the seasons played"""
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    torch.set_num_threads(1)
    seasons, runs, start = 3000, [], time.process_time()
    for seed in range(3):
        monitor = Monitor(jaxrm.Environment(MARKET).gymnasium())
        env = VecNormalize(DummyVecEnv([lambda monitor=monitor: monitor]))
        PPO("MlpPolicy", env, seed=seed, device="cpu").learn(seasons * MARKET.problem.periods)
        runs.append(monitor.get_episode_rewards()[:seasons])
    print(f"PPO took {(time.process_time() - start) / len(runs):.0f} s of a core a run")
    ours = jaxrm.simulate(MARKET, jaxrm.ts_dp(), seasons=seasons, trials=8).revenue[0]
    for name, played in (("first 200", slice(200)), ("last 500", slice(-500, None))):
        ppo, ts_dp = (percent(np.array(each)[:, played].mean(axis=1)) for each in (runs, ours))
        print(f"regret over the {name} of {seasons} seasons: PPO {ppo}, ts_dp() {ts_dp}")


if __name__ == "__main__":
    main(__doc__, hand, agent)
