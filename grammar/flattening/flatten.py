"""Instantiates one class as a flat Model."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from modelc.grammar import limits
from modelc.grammar.errors import mistyped, placed
from modelc.grammar.evaluation import references
from modelc.grammar.evaluation.evaluator import Evaluator
from modelc.grammar.evaluation.kinds import NUMBER
from modelc.grammar.evaluation.layout import is_present, lay_out
from modelc.grammar.flattening import buses, dialects, optimica, variables
from modelc.grammar.flattening.equations import Sections
from modelc.grammar.flattening.open_ports import OpenPorts
from modelc.grammar.instantiation.components import Leaf, fewest_components
from modelc.grammar.instantiation.modifiers import NO_MODIFIER, Written
from modelc.grammar.instantiation.overrides import Overrides
from modelc.grammar.instantiation.places import at_users_place, is_built_in, users_place
from modelc.grammar.instantiation.scopes import Class, Component, Instance, Scope
from modelc.grammar.instantiation.shapes import items_of
from modelc.grammar.reading import Reading
from modelc.grammar.syntax import tree as syntax
from modelc.ir import build
from modelc.ir.calls.expanding import Expansion
from modelc.ir.diagnostics import Diagnostic, InputError, warning
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import (
    FINAL_TIME,
    HOMOTOPY,
    START_TIME,
    Assertion,
    Branch,
    Constraint,
    Equation,
    Experiment,
    Model,
    Optimization,
    Rewrite,
    Variable,
)
from modelc.ir.parameters import ordered_parameters

_MANY_INSTANCES = 2000


def flatten(
    cls: Class, overrides: Mapping[str, object], reading: Reading, open_ports: bool = False
) -> Model:
    """With `open_ports`, something unspecified is connected to each of the model's connectors."""
    try:
        return _Flattener(cls, overrides, reading).model(open_ports)
    except InputError as failure:
        raise placed(failure, cls.definition.span) from None


class _Flattener:
    def __init__(self, cls: Class, overrides: Mapping[str, object], reading: Reading) -> None:
        self.cls = cls
        self.root = Instance(cls, NO_MODIFIER, "")
        self.ev = Evaluator(Overrides(overrides, self.root.scope), reading)
        self.ev.model_name = cls.name.rpartition(".")[2]
        self.sections = Sections(self.ev)
        self.instances = [self.root]
        self.fields: dict[Leaf, variables.Fields] = {}
        self.bound_inputs: list[tuple[Leaf, Expr]] = []

    def model(self, open_ports: bool) -> Model:
        ev, root, sections = self.ev, self.root, self.sections
        attributes = optimica.class_attributes(root) if root.scope.is_optimization else None
        horizon = optimica.add_horizon(root, attributes) if attributes else []
        for component in horizon:
            ev.constants.held.update(items_of(lay_out(ev, component).elements))
        self._walk(horizon + root.members)
        self._add_inners()
        inners = len(root.added)
        self._note_connections()
        ports = OpenPorts(ev, root, sections.connections) if open_ports else None
        sections.connections.close()
        ev.overrides.check_used(
            leaf.name
            for leaf in self.fields
            if leaf.variability == "parameter" or variables.is_input(leaf)
        )
        for leaf in self.fields:
            try:
                self._declare(leaf)
            except InputError as failure:
                instance = leaf.component.scope.instance
                raise at_users_place(placed(failure, leaf.span), instance) from None
        for section, scope in self._sections():
            self._add_section(section, scope)
        problem = None
        if attributes:
            problem = Optimization(
                optimica.cost(ev, attributes, "objective"),
                optimica.cost(ev, attributes, "objectiveIntegrand"),
                tuple(sections.constraints),
                self.cls.definition.span,
            )
        for late in list(root.added.values())[inners:]:
            message = f"the outer {late.name} of a package or function needs an inner one"
            raise InputError.at(late.declaration.span, "missing-inner", message)
        static = attributes is not None and optimica.is_static(ev, attributes)
        self._add_connection_equations(problem, ports)
        self._settle_bound_inputs(attributes is not None)
        model = self._finished(problem, self._experiment())
        if static:
            model = dialects.as_static(model)
        else:
            unset = [each for each in horizon if each.outer.is_empty]
            ends = [
                build.symbol(each.name) for each in unset if each.name not in ev.overrides.targets
            ]
            model = dialects.with_annotated_problem(model, dialects.marks_of(self.fields), ends)
        return replace(model, diagnostics=(*model.diagnostics, *self._idle_overrides(model)))

    def _sections(self) -> Iterator[tuple[syntax.Section, Scope]]:
        for instance in self.instances:
            for scope in instance.scopes[::-1]:
                for section in scope.definition.sections:
                    yield section, scope

    def _add_section(self, section: syntax.Section, scope: Scope) -> None:
        equations, assertions = self.sections.equations, self.ev.assertions
        known = len(equations), len(assertions)
        try:
            self.sections.add(section, scope)
        except InputError as failure:
            raise at_users_place(failure, scope.instance) from None
        if is_built_in(scope.definition.span):
            span = users_place(scope.instance)
            equations[known[0] :] = [replace(e, span=span) for e in equations[known[0] :]]
            assertions[known[1] :] = [a._replace(span=span) for a in assertions[known[1] :]]

    def _add_inners(self) -> None:
        """Finds each outer component's inner one. Those that were missing are new components."""
        done = 0
        for instance in self.instances:
            for component in instance.declared:
                declaration = component.declaration
                if "outer" not in declaration.prefixes:
                    continue
                if not is_present(self.ev, component):
                    lay_out(self.ev, component)
                    continue
                if component.is_only_outer and not component.modifier().is_empty:
                    message = f"{component.name} is outer, so only the inner one can be modified"
                    raise mistyped(message, component.modifier().span)
                component.scope.member(declaration.name)
            for added in list(self.root.added.values())[done:]:
                message = f"no `inner {added.name}` is declared, so one with its defaults is added"
                self.ev.warnings.append(warning("missing-inner", message, added.declaration.span))
                done += 1
                self._walk([added])

    def _note_connections(self) -> None:
        ev, connections = self.ev, self.sections.connections
        for section, scope in self._sections():
            if section.kind == "equation":
                self.sections.note_connections(section.items, ev.env(scope))
        if any(map(buses.is_bus, self.instances)):
            known = set(self.instances)
            for bus in buses.expand(ev, connections.connects):
                if bus in known:
                    self._walk(list(bus.added.values()))

    def _add_connection_equations(
        self, problem: Optimization | None, ports: OpenPorts | None
    ) -> None:
        """Leaves out the variables of buses that nothing uses."""
        sections, connections = self.sections, self.sections.connections
        open_ends = ports.leaves if ports else set()
        equations = connections.equations(leaf for leaf in self.fields if leaf not in open_ends)
        if any(map(buses.is_bus, self.instances)):
            uses = [e.residual for e in (*sections.equations, *sections.initial_equations)]
            uses += [each.condition for each in self.ev.assertions]
            uses += problem.expressions() if problem else []
            names = {node.name for node in postorder(uses) if node.op == "symbol"}
            absent = {leaf.symbol for leaf in connections.absent(self.fields, names)}
            self.fields = {k: v for k, v in self.fields.items() if k.symbol not in absent}
            equations = [e for e in equations if absent.isdisjoint(e.residual.symbols)]
        sections.equations += equations + (ports.equations(self.fields) if ports else [])

    def _walk(self, components: list[Component]) -> None:
        for component in components:
            if buses.awaits_size(component):
                continue
            try:
                layout = lay_out(self.ev, component)
            except InputError as failure:
                raise at_users_place(failure, component.scope.instance) from None
            for element in items_of(layout.elements):
                if isinstance(element, Leaf):
                    self.fields[element] = {}
                elif element is not None:
                    self.instances.append(element)
                    if len(self.instances) == _MANY_INSTANCES:
                        limits.check(
                            fewest_components(self.cls, {}), limits.COMPONENTS, "components"
                        )
                    if element.scope.change.binding and element.scope.definition.kind == "model":
                        span = element.scope.change.binding.span
                        raise mistyped(f"the model {component.name} cannot be given a value", span)
                    self._walk(element.members)

    def _declare(self, leaf: Leaf) -> None:
        ev, binding = self.ev, leaf.change.binding
        fields = self.fields[leaf] = variables.attributes(ev, leaf)
        if leaf.variability == "variable":
            fields["kind"] = "input" if variables.is_input(leaf) and not binding else "unknown"
            if binding:
                value = ev.constants.scalar_of(leaf, binding)
                self.sections.equations.append(Equation(leaf.symbol, value, binding.span))
                if variables.is_input(leaf) and not ev.constants.is_parametric(value):
                    self.bound_inputs.append((leaf, value))
            return
        fields["kind"] = "parameter"
        free, unfixed = fields.get("free"), fields.get("fixed") is False
        if leaf.variability == "parameter" and (free or unfixed) and not binding:
            return
        value = ev.constants.binding(leaf)
        if leaf.variability == "parameter" and unfixed and not free:
            self.sections.initial_equations.append(Equation(leaf.symbol, value, leaf.span))
            return
        span = binding.span if binding else leaf.span
        fields["binding"] = variables.parametric(ev, value, f"the value of {leaf.name}", span)
        if binding and (value.symbols or self._names_a_parameter(binding.written)):
            fields["follows"] = True
        ev.constants.settled(leaf)

    def _names_a_parameter(self, written: Written) -> bool:
        if not isinstance(written.expression, syntax.Reference):
            return False
        found = references.resolve(self.ev, written.expression, self.ev.env(written.scope))
        leaves = items_of(references.opened(self.ev, found))
        return any(isinstance(x, Leaf) and x.variability == "parameter" for x in leaves[:1])

    def _settle_bound_inputs(self, optimization: bool) -> None:
        """`input Real u = plant.u` stays an input; in `Plant(u = -k*x)` the binding sets it."""
        unknowns = sum(fields["kind"] == "unknown" for fields in self.fields.values())
        unknowns += len(self.sections.connections.streams.variables)
        missing = unknowns - len(self.sections.equations)
        for leaf, value in self.bound_inputs:
            declared_so = leaf.component.outer.binding is None
            if value.symbols != (build.TIME,) and (missing > 0 or (optimization and declared_so)):
                self.fields[leaf]["kind"] = "input"
                missing -= 1

    def _experiment(self) -> Experiment:
        found: dict[str, float] = {}
        for scope in self.root.scopes:
            settings = scope.definition.annotation.find("experiment")
            for name in ("StartTime", "StopTime", "Tolerance"):
                setting = settings.find(name) if settings else None
                if setting and isinstance(setting.value, syntax.Node):
                    value = self.ev.scalar(setting.value, self.ev.env(scope), NUMBER)
                    known = self.ev.constants.known(value)
                    if known and known.number is not None:
                        found.setdefault(name, known.number)
        return Experiment(found.get("StartTime"), found.get("StopTime"), found.get("Tolerance"))

    def _folding(self) -> Rewrite:
        """Puts in what was learnt late: structural values, and which variables are discrete."""
        ev = self.ev
        while ev.constants.postponed:
            ev.constants.value(ev.constants.postponed.pop())
        known = dict(ev.constants.folded)
        for leaf in self.fields:
            if leaf.discrete:
                known |= {build.symbol(leaf.name, order): build.ZERO for order in (1, 2)}
        if not known:
            return lambda expression: expression
        return build.Substitution(known)

    def _finished(self, problem: Optimization | None, experiment: Experiment) -> Model:
        ev, sections = self.ev, self.sections
        fold = self._folding()
        if ev.has_calls and (problem or dialects.marks_of(self.fields)):
            fold = Expansion().after(fold)
        if problem:
            constraints = (
                Constraint(fold(c.lhs), c.relation, fold(c.rhs), c.span)
                for c in problem.constraints
            )
            problem = replace(problem.mapped(fold), constraints=tuple(constraints))
        model = Model(
            self.cls.name,
            {v.name: v for v in self._variables(fold)},
            tuple([_folded(each, fold) for each in sections.equations]),
            tuple([_folded(each, fold) for each in sections.initial_equations]),
            problem,
            self._assertions(fold),
            tuple(dict.fromkeys(each.mapped(fold) for each in ev.event_actions)),
            experiment,
            span=self.cls.definition.span,
            event_sources={fold(node): span for node, span in reversed(ev.event_sources.items())},
        )
        ordered_parameters(model)  # refuses a cycle
        sides = (x for e in sections.equations for x in (e.lhs, e.rhs))
        used = set(postorder(sides)) if ev.wording else set()
        wording = {fold(node): text for node, text in ev.wording.items() if node in used}
        return replace(model, wording=wording, diagnostics=tuple(dict.fromkeys(ev.warnings)))

    def _variables(self, fold: Rewrite) -> Iterator[Variable]:
        for leaf, fields in self.fields.items():
            variable = variables.variable(leaf, fields, fold)
            if is_built_in(variable.span):
                variable = replace(variable, span=users_place(leaf.component.scope.instance))
            yield variable
        yield from self.sections.connections.streams.variables
        if self.ev.blends:
            yield Variable(HOMOTOPY.name, "parameter", fixed=False, start=build.ONE, internal=True)

    def _assertions(self, fold: Rewrite) -> tuple[Assertion, ...]:
        found = (each._replace(condition=fold(each.condition)) for each in self.ev.assertions)
        kept = []
        for each in dict.fromkeys(found):
            if each.condition is build.FALSE:
                message = f"this assertion never holds: {each.message}"
                if each.fatal:
                    raise InputError.at(each.span, "assertion", message)
                self.ev.warnings.append(warning("assertion", message, each.span))
            elif each.condition is not build.TRUE:
                kept.append(each)
        return tuple(kept)

    def _idle_overrides(self, model: Model) -> Iterator[Diagnostic]:
        if not self.ev.overrides.targets:
            return
        roots = [each for each, _ in model.expressions()]
        roots += [v.symbol for v in model.variables.values() if v.varies]
        roots += [
            *self.ev.constants.consulted,
            *([START_TIME, FINAL_TIME] * bool(model.optimization)),
        ]
        used: set[str] = set()
        while roots:
            reached = {node.name for node in postorder(roots) if node.op == "symbol"} - used
            used |= reached
            roots = [
                each
                for v in filter(None, map(model.variables.get, reached))
                for each in (v.binding, v.start, v.nominal, v.min, v.max, v.initial_guess)
                if each
            ]
        for target in self.ev.overrides.targets:
            inside = (f"{target}[", f"{target}.")
            named = [v for k, v in model.variables.items() if k == target or k.startswith(inside)]
            if named and not any(v.name in used for v in named):
                message = (
                    f"setting {target} changes nothing, since no equation depends on it; "
                    "an export often has the value baked into its equations"
                )
                yield warning("idle-override", message, named[0].span)


def _folded(equation: Equation, fold: Rewrite) -> Equation:
    lhs, rhs = fold(equation.lhs), fold(equation.rhs)
    if not equation.branches:
        same = lhs is equation.lhs and rhs is equation.rhs
        return equation if same else Equation(lhs, rhs, equation.span)
    branches = [Branch(fold(guard), _folded(each, fold)) for guard, each in equation.branches]
    branches = [each for each in branches if each.guard is not build.FALSE]
    if len(branches) == 1:
        return branches[0].equation
    return Equation(lhs, rhs, equation.span, tuple(branches))
