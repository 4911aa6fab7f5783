"""The suite's problems written a second time, directly in CasADi and without modelc.

They have no connectors and need no index reduction: the mechanisms follow from Lagrange's
equations in minimal coordinates, and the rest are reduced on paper.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import casadi as ca
import numpy as np

GRAVITY = 9.81


@dataclass
class Formulation:
    """`equations(x, z, u)` gives der(x), the residuals for z, the running cost, and limits <= 0."""

    equations: Callable
    states: dict[str, float]
    """Names in the model, with the initial values."""
    inputs: dict[str, tuple[float, float]]
    """Names in the model, with the bounds."""
    duration: float
    algebraic: list[float] = field(default_factory=list)
    """A guess of z."""
    goal: Callable | None = None
    """Residuals of the final state. With a goal the duration is free, and is added to the cost."""
    final_guess: dict[str, float] = field(default_factory=dict)

    def function(self):
        sizes = {"x": len(self.states), "z": len(self.algebraic), "u": len(self.inputs)}
        arguments = [ca.SX.sym(name, size) for name, size in sizes.items()]
        rates, residuals, cost, limits = self.equations(*(ca.vertsplit(a) for a in arguments))
        results = [ca.SX(ca.vertcat(*each)) for each in (rates, residuals, [cost], limits)]
        return ca.Function("point", arguments, results)


def numbered(pattern, values):
    return {pattern.format(k): value for k, value in enumerate(values, 1)}


def car():
    mass, to_front, to_rear, height, radius = 1500, 1.2, 1.5, 0.5, 0.3

    def tyre(along, across, spin, stiffness):
        """The longitudinal slip, and the force for each newton of load."""
        slip = ca.vertcat(radius * spin - along, -across) / along
        size = ca.sqrt(ca.sumsqr(slip) + 1e-4)
        return slip[0], ca.sin(1.3 * ca.atan(stiffness * size)) * slip / size

    def rotation(angle):
        return ca.blockcat([[ca.cos(angle), -ca.sin(angle)], [ca.sin(angle), ca.cos(angle)]])

    def equations(x, z, u):
        east, north, heading, vx, vy, yaw_rate, steer, front_spin, rear_spin = x
        hub = rotation(-steer) @ ca.vertcat(vx, vy + to_front * yaw_rate)
        front_slip, front = tyre(hub[0], hub[1], front_spin, 9)
        rear_slip, rear = tyre(vx, vy - to_rear * yaw_rate, rear_spin, 12)
        turned = rotation(steer) @ front
        front_arm, rear_arm = to_front + height * turned[0], to_rear - height * rear[0]
        front_load = mass * GRAVITY * rear_arm / (front_arm + rear_arm)
        rear_load = mass * GRAVITY - front_load
        force = front_load * turned + rear_load * rear
        rates = [
            rotation(heading) @ ca.vertcat(vx, vy),
            yaw_rate,
            (force[0] - 0.4 * vx**2) / mass + vy * yaw_rate,
            force[1] / mass - vx * yaw_rate,
            (to_front * front_load * turned[1] - to_rear * rear_load * rear[1]) / 2500,
            u[0],
            (u[1] - radius * front_load * front[0]) / 4,
            (u[2] - radius * rear_load * rear[0]) / 4,
        ]
        distance = ca.hypot(east, north)
        limits = [36 - distance, distance - 40, 5 - vx, steer - 0.5, -steer - 0.5]
        limits += [sign * slip - 0.2 for slip in (front_slip, rear_slip) for sign in (1, -1)]
        return rates, [], 0.01 * (u[0] ** 2 + (u[1] ** 2 + u[2] ** 2) / 2000**2), limits

    states = {"X": 38.5, "Y": -6, "heading": 1.5, "vx": 21, "vy": -0.2, "yawRate": 0.3}
    return Formulation(
        equations,
        states | {"steer": 0.05, "front.spin": 70, "rear.spin": 70},
        {"steerRate": (-1, 1), "frontTorque": (-3000, 0), "rearTorque": (-2000, 1500)},
        duration=3,
        goal=lambda x: ca.vertcat(x[0], x[2] - np.pi),
        final_guess={"X": 0, "Y": 38, "heading": np.pi},
    )


def boiling_point(pressure):
    return 273.15 + 100 * (pressure / 1e5) ** 0.25


def vapour_pressure(temperature):
    return 1e5 * ((temperature - 273.15) / 100) ** 4


def pass_walls(temperature, walls, capacity_flow, conductance):
    """The heat that a stream gives to each wall in turn, and its temperature afterwards."""
    heats = []
    for wall in walls:
        drop = (temperature - wall) * (1 - ca.exp(-conductance / capacity_flow))
        heats.append(capacity_flow * drop)
        temperature = temperature - drop
    return heats, temperature


def power_plant():
    edges = np.linspace(0, 0.3, 7)
    volumes = 2 * np.pi * np.diff(edges**2)
    conductances = 35 * (2 * np.pi * edges[1:] * 2) / 0.05

    def equations(x, z, u):
        load, boiling, tubes, rings = x[0], x[1], x[2:5], x[5:]
        pressure = vapour_pressure(boiling)
        gas, steam = 350 + 250 * load, 8e-6 * pressure
        gas_film, steam_film = (gas / 600) ** 0.6, (steam / 70) ** 0.8
        exhaust = 600 + 400 * load - 150 * load**2
        from_gas, cooled = pass_walls(exhaust, tubes[::-1], 1100 * gas, 2e5 * gas_film)
        (to_drum,), _ = pass_walls(cooled, [boiling], 1100 * gas, 1.8e6 * gas_film)
        from_steam, live = pass_walls(boiling, tubes, 2500 * steam, 6e5 * steam_film)
        film = 6e4 * steam_film
        to_rotor = (live - rings[-1]) / (1 / film + 0.5 / conductances[-1])
        inward = [0, *(conductances[k] * (rings[k + 1] - rings[k]) for k in range(5)), to_rotor]
        rates = [u[0], (to_drum - 1.9e6 * steam) / 4e8]
        rates += [(a + b) / 2e7 for a, b in zip(from_gas[::-1], from_steam, strict=True)]
        rates += [(inward[k + 1] - inward[k]) / (4.2e6 * volumes[k]) for k in range(6)]
        mean = ca.dot(ca.DM(volumes / volumes.sum()), ca.vertcat(*rings))
        stress = 3.4e6 * (live - to_rotor / film - mean)
        power = 250e6 * load + 0.85 * steam * 2500 * live * (1 - (1e5 / pressure) ** 0.1846)
        cost = ((1 - power / 300e6) ** 2 + 0.05 * (1e3 * u[0]) ** 2) / 1000
        return rates, [], cost, [stress / 280e6 - 1, load - 1]

    states = {"load": 0.15, "drum.T": boiling_point(3e6)}
    states |= numbered("superheater.tubes[{}].T", [580] * 3)
    states |= numbered("rotor.ring[{}].T", [560] * 6)
    return Formulation(equations, states, {"loadRate": (0, 0.1 / 60)}, duration=4000)


def direction(angle):
    return ca.vertcat(ca.cos(angle), ca.sin(angle))


def lagrange(q, speed, bars, hinges, torque):
    """The accelerations, for uniform bars (mass, length, centre, angle), damped hinges
    (damping, angle), and a torque on the first coordinate.
    """

    def rate(expression):
        return ca.jtimes(expression, q, speed)

    lagrangian = sum(
        mass * (ca.sumsqr(rate(centre)) / 2 + (length * rate(angle)) ** 2 / 24)
        - mass * GRAVITY * centre[1]
        for mass, length, centre, angle in bars
    )
    dissipation = sum(damping * rate(angle) ** 2 / 2 for damping, angle in hinges)
    momentum = ca.gradient(lagrangian, speed)
    force = ca.gradient(lagrangian + torque * q[0], q) - ca.gradient(dissipation, speed)
    return ca.solve(ca.jacobian(momentum, speed), force - rate(momentum))


def double_pendulum():
    def equations(x, z, u):
        q, speed = ca.vertcat(*x[:2]), ca.vertcat(*x[2:])
        upper, lower = x[0], x[0] + x[1]
        bars = [
            (1, 0.5, 0.25 * direction(upper), upper),
            (0.8, 0.6, 0.5 * direction(upper) + 0.3 * direction(lower), lower),
        ]
        acceleration = lagrange(q, speed, bars, [(0.1, x[0]), (0.02, x[1])], u[0])
        cost = (upper - 0.5) ** 2 + (lower + np.pi / 2) ** 2 + 0.01 * u[0] ** 2
        return [speed, acceleration], [], cost + 0.05 * (x[2] ** 2 + (x[2] + x[3]) ** 2), []

    states = {"shoulder.angle": -1.2, "elbow.angle": 0.6, "shoulder.speed": -0.5, "elbow.speed": 1}
    return Formulation(equations, states, {"torque": (-8, 8)}, duration=3)


def four_bar_angles(crank):
    """Of the coupler and the rocker, by the law of cosines on the diagonal."""
    diagonal = ca.vertcat(0.5, 0) - 0.2 * direction(crank)
    length, slope = ca.norm_2(diagonal), ca.atan2(diagonal[1], diagonal[0])
    coupler = slope + ca.acos((0.55**2 + length**2 - 0.4**2) / (2 * 0.55 * length))
    rocker = slope + np.pi - ca.acos((0.4**2 + length**2 - 0.55**2) / (2 * 0.4 * length))
    return coupler, rocker


def four_bar():
    def equations(x, z, u):
        crank, speed = x
        coupler, rocker = four_bar_angles(crank)
        bars = [
            (0.5, 0.2, 0.1 * direction(crank), crank),
            (1.2, 0.55, 0.2 * direction(crank) + 0.275 * direction(coupler), coupler),
            (0.9, 0.4, 0.2 * direction(rocker), rocker),
        ]
        acceleration = lagrange(crank, speed, bars, [(0.02, crank), (0.05, rocker)], u[0])
        cost = 10 * (rocker - 1.9) ** 2 + 0.01 * speed**2 + 0.02 * u[0] ** 2
        return [speed, acceleration], [], cost, [0.5 - crank, crank - 3.5]

    states = {"motor.angle": 0.8, "motor.speed": 1}
    return Formulation(equations, states, {"torque": (-3, 3)}, duration=1.5)


def boiler():
    def steam(pressure, temperature):
        """Volume and enthalpy."""
        virial = 0.0263 * (373.15 / temperature) ** (10 / 3)
        enthalpy = 1.99e6 + 1870 * temperature - 13 / 3 * virial * pressure
        return 461.5 * temperature / pressure - virial, enthalpy

    def wall(layers, surface, thickness, area):
        """The heat that enters, the layers' rates, and the surface's lead over the mean."""
        step = thickness / 4
        slopes = [(surface - layers[0]) / (step / 2)]
        slopes += [(layers[k] - layers[k + 1]) / step for k in range(3)] + [0]
        rates = [35 / 4.2e6 * (slopes[k] - slopes[k + 1]) / step for k in range(4)]
        return 35 * area * slopes[0], rates, surface - sum(layers) / 4

    def equations(x, z, u):
        firing, opening, boiling = x[:3]
        pressure = vapour_pressure(boiling)
        flow, surface, temperatures, pressures = z[0], z[1], z[2:7], [pressure, *z[7:]]
        tubes, gas = x[3:7], 100 + 100 * firing
        gas_film = (gas / 200) ** 0.6
        from_gas, cooled = pass_walls(560 + 320 * firing, tubes[::-1], 1100 * gas, 4e4 * gas_film)
        (to_drum,), _ = pass_walls(cooled, [boiling], 1100 * gas, 5e5 * gas_film)
        to_drum_wall, drum_rates, drum_lead = wall(x[7:11], boiling, 0.1, 40)
        to_header, header_rates, header_lead = wall(x[11:], surface, 0.07, 8)

        saturated = before = steam(pressure, boiling)[1]
        residuals, heats = [], []
        pipes = [(metal, 1.25e5, 2000) for metal in tubes] + [(surface, 2e4, 1000)]
        for k, (metal, film, friction) in enumerate(pipes):
            volume, enthalpy = steam(pressures[k + 1], temperatures[k])
            heats.append(film * (flow / 30) ** 0.8 * (metal - temperatures[k]))
            residuals.append((heats[k] / flow - enthalpy + before) / 1e5)
            residuals.append((pressures[k] - pressures[k + 1] - friction * volume * flow**2) / 1e5)
            before = enthalpy
        residuals.append((heats[-1] + to_header) / 1e5)
        residuals.append(flow - 4e-3 * opening * ca.sqrt(pressures[-1] / volume))

        warming = (to_drum - to_drum_wall - flow * (saturated - 7e5)) / 8e7
        rates = [*u, warming]
        rates += [(from_gas[3 - k] - heats[k]) / 4e6 for k in range(4)]
        cost = (pressure / 7e6 - 1) ** 2 + (flow / 20 - 1) ** 2
        cost += ((temperatures[-1] - 760) / 300) ** 2 + 5e4 * (u[0] ** 2 + u[1] ** 2)
        limits = [drum_lead - 20, header_lead - 25]
        limits += [0.05 - firing, firing - 1, 0.1 - opening, opening - 1]
        return rates + drum_rates + header_rates, residuals, cost / 1000, limits

    states = {"firing": 0.2, "opening": 0.5, "drum.steam.T": boiling_point(2e6)}
    states |= numbered("tubes[{}].T", [540] * 4) | numbered("drumWall.T[{}]", [480] * 4)
    return Formulation(
        equations,
        states | numbered("headerWall.T[{}]", [520] * 4),
        {"firingRate": (-1e-3, 1e-3), "openingRate": (-2e-3, 2e-3)},
        duration=3000,
        algebraic=[8] + [530] * 6 + [2e6] * 5,
    )


def column(trays=20):
    """The energy balance is written as holdup * dh/dx * der(x), with dh/dx in closed form."""
    n, feed_stage = trays + 2, trays // 2 + 1
    antoine = [(23.48, 3626.6, 34.29), (22.437, 3166.4, 80.15)]

    def liquid_enthalpy(x, temperature):
        return (160 - 75 * x) * (temperature - 298.15)

    def equations(x, z, u):
        # V[k] rises into stage k. The condenser's energy balance only gives its cooling.
        T, V, y = z[:n], [*z[n : 2 * n - 1], 0], [*z[2 * n - 1 :], 0]
        L = [u[0] + V[k] - V[0] + (k >= feed_stage) for k in range(n)]
        hL = [liquid_enthalpy(x[k], T[k]) for k in range(n)]
        hV = [47400 - 1e4 * y[k] + (93 - 47 * y[k]) * (T[k + 1] - 298.15) for k in range(n - 1)] + [
            0
        ]
        rates, residuals = [V[0] * (y[0] - x[0]) / 150], []
        for k in range(n):
            light, heavy = (ca.exp(a - b / (T[k] - c)) / (1e5 + 250 * k) for a, b, c in antoine)
            residuals.append(x[k] * light + (1 - x[k]) * heavy - 1)
            if k == 0:
                continue
            holdup, efficiency, heat = (150, 1, u[1]) if k == n - 1 else (15, 0.4, 0)
            residuals.append(y[k - 1] - efficiency * x[k] * light - (1 - efficiency) * y[k])
            streams = [(L[k - 1], x[k - 1], hL[k - 1]), (V[k], y[k], hV[k])]
            streams.append((-V[k - 1], y[k - 1], hV[k - 1]))
            streams += [(1, 0.45, liquid_enthalpy(0.45, 340))] * (k == feed_stage)
            methanol = sum(flow * (fraction - x[k]) for flow, fraction, _ in streams)
            energy = heat + sum(flow * (enthalpy - hL[k]) for flow, _, enthalpy in streams)
            steep = [b / (T[k] - c) ** 2 for _, b, c in antoine]
            dT_dx = (heavy - light) / (x[k] * light * steep[0] + (1 - x[k]) * heavy * steep[1])
            dh_dx = (160 - 75 * x[k]) * dT_dx - 75 * (T[k] - 298.15)
            residuals.append((energy - dh_dx * methanol) / 4e4)
            rates.append(methanol / holdup)
        cost = 100 * ((x[0] - 0.98) ** 2 + (x[-1] - 0.02) ** 2)
        cost += (u[0] / 0.8 - 1) ** 2 + (u[1] / 5e4 - 1) ** 2
        return rates, residuals, cost / 1000, [u[0] - V[0], -L[-1]]

    return Formulation(
        equations,
        numbered("x[{}]", np.linspace(0.85, 0.1, n)),
        {"reflux": (0.2, 1.5), "heating": (2e4, 7e4)},
        duration=2000,
        algebraic=[350] * n + [1.2] * (n - 1) + [0.6] * (n - 1),
    )


SUITE = {f.__name__: f for f in (car, power_plant, double_pendulum, four_bar, boiler, column)}
