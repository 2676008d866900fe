//! Evaluates literals, variables, assignments and conditions.

use std::path::Path;

use posse_catalog::{closest, text};
use ruby_prism::{CallNode, Node, StatementsNode};
use serde_json::{Map, Value};

use super::methods::{self, is_truthy};
use super::syntax::{self, word};
use super::{Binding, Evaluated, Fault, MAX_WORK, Reader};

/// What can be assigned to: a variable or setting, or a key inside one.
struct Target {
    name: String,
    keys: Vec<String>,
}

impl Reader<'_> {
    pub(super) fn evaluate(&mut self, node: &Node<'_>) -> Evaluated {
        if self.fatal.is_some() {
            return Ok(Value::Null);
        }
        let value = self.dispatch(node).unwrap_or_else(|| {
            let fault = self.fault(node, "this kind of Ruby is not evaluated; write the value out");
            self.mark_unknown(node, &fault);
            Err(fault)
        })?;
        self.work += methods::weight(&value, text::MAX_NESTING).unwrap_or(MAX_WORK + 1);
        if self.work > MAX_WORK {
            let cause = format!(
                "the values pass the limit of {} MiB in all, or of {} levels",
                MAX_WORK >> 20,
                text::MAX_NESTING
            );
            self.give_up(self.fault(node, cause));
        }
        Ok(value)
    }

    /// `None` for Ruby of a kind that is not evaluated.
    fn dispatch(&mut self, node: &Node<'_>) -> Option<Evaluated> {
        let statements = |statements: Option<StatementsNode<'_>>, reader: &mut Self| {
            statements.map_or(Ok(Value::Null), |statements| reader.evaluate(&statements.as_node()))
        };
        Some(match node {
            Node::NilNode { .. } => Ok(Value::Null),
            Node::TrueNode { .. } => Ok(true.into()),
            Node::FalseNode { .. } => Ok(false.into()),
            Node::FloatNode { .. } => Ok(node.as_float_node()?.value().into()),
            Node::IntegerNode { .. } => Ok(methods::integer(node.as_integer_node()?.value().to_u32_digits())?.into()),
            Node::StringNode { .. } | Node::SymbolNode { .. } => Ok(syntax::literal(node)?.into()),
            Node::SourceFileNode { .. } => Ok(std::path::absolute(&self.path).ok()?.to_str()?.into()),
            Node::InterpolatedStringNode { .. } => {
                let parts = self.all(node.as_interpolated_string_node()?.parts().iter());
                parts
                    .map(|parts| parts.iter().map(methods::to_s).collect::<Option<String>>())
                    .transpose()?
                    .map(Value::from)
            }
            Node::ArrayNode { .. } => self.all(node.as_array_node()?.elements().iter()).map(Value::from),
            Node::HashNode { .. } => self.hash(node.as_hash_node()?.elements().iter())?,
            Node::KeywordHashNode { .. } => self.hash(node.as_keyword_hash_node()?.elements().iter())?,

            Node::ProgramNode { .. } => statements(Some(node.as_program_node()?.statements()), self),
            Node::StatementsNode { .. } => {
                let mut last = Ok(Value::Null);
                node.as_statements_node()?.body().iter().for_each(|statement| last = self.evaluate(&statement));
                last
            }
            Node::EmbeddedStatementsNode { .. } => statements(node.as_embedded_statements_node()?.statements(), self),
            Node::ElseNode { .. } => statements(node.as_else_node()?.statements(), self),
            Node::ParenthesesNode { .. } => {
                node.as_parentheses_node()?.body().map_or(Ok(Value::Null), |body| self.evaluate(&body))
            }
            Node::IfNode { .. } => {
                let node = node.as_if_node()?;
                self.choose(&node.predicate(), [node.statements().map(|body| body.as_node()), node.subsequent()], false)
            }
            Node::UnlessNode { .. } => {
                let node = node.as_unless_node()?;
                let branches =
                    [node.else_clause().map(|body| body.as_node()), node.statements().map(|body| body.as_node())];
                self.choose(&node.predicate(), branches, false)
            }
            Node::AndNode { .. } => {
                node.as_and_node().map(|and| self.choose(&and.left(), [Some(and.right()), None], true))?
            }
            Node::OrNode { .. } => {
                node.as_or_node().map(|or| self.choose(&or.left(), [None, Some(or.right())], true))?
            }

            Node::LocalVariableReadNode { .. } | Node::ConstantReadNode { .. } => {
                let target = self.target(node)?;
                self.read(&target)
            }
            Node::CallNode { .. } => self.call(&node.as_call_node()?)?,
            _ => self.assignment(node)?,
        })
    }

    /// Evaluates every node, for its effects, even after one has failed.
    fn all<'pr>(&mut self, nodes: impl IntoIterator<Item = Node<'pr>>) -> Result<Vec<Value>, Fault> {
        let mut values = Vec::new();
        for node in nodes {
            match node.as_splat_node().and_then(|splat| splat.expression()).map(|inner| self.evaluate(&inner)) {
                Some(Ok(Value::Array(items))) => values.extend(items.into_iter().map(Ok)),
                Some(Ok(Value::Null)) => {}
                Some(other) => values.push(other),
                None => values.push(self.evaluate(&node)),
            }
        }
        values.into_iter().collect()
    }

    fn hash<'pr>(&mut self, elements: impl Iterator<Item = Node<'pr>>) -> Option<Evaluated> {
        let pairs: Vec<_> =
            elements.map(|pair| pair.as_assoc_node().map(|pair| [pair.key(), pair.value()])).collect::<Option<_>>()?;
        let flat = self.all(pairs.into_iter().flatten());
        let pair = |[key, value]: &[Value; 2]| Some((methods::to_s(key)?, value.clone()));
        Some(
            flat.map(|flat| flat.as_chunks().0.iter().map(pair).collect::<Option<Map<_, _>>>())
                .transpose()?
                .map(Value::from),
        )
    }

    /// Takes the first branch if `condition` holds, else the second. A missing one may stand for the condition's value.
    fn choose(&mut self, condition: &Node<'_>, branches: [Option<Node<'_>>; 2], keeps_condition: bool) -> Evaluated {
        let value = self.evaluate(condition).inspect_err(|fault| {
            let fault = Fault { cause: format!("it depends on a condition, and {}", fault.cause), ..fault.clone() };
            branches.iter().flatten().for_each(|branch| self.mark_unknown(branch, &fault));
        })?;
        match &branches[usize::from(!is_truthy(&value))] {
            Some(branch) => self.evaluate(branch),
            None => Ok(if keeps_condition { value } else { Value::Null }),
        }
    }

    fn assignment(&mut self, node: &Node<'_>) -> Option<Evaluated> {
        let variable = |name| Target { name: word(&name), keys: Vec::new() };
        let (target, operator, value) = if let Some(write) = node.as_local_variable_write_node() {
            (variable(write.name()), None, write.value())
        } else if let Some(write) = node.as_constant_write_node() {
            (variable(write.name()), None, write.value())
        } else if let Some(write) = node.as_local_variable_or_write_node() {
            (variable(write.name()), Some("||".to_owned()), write.value())
        } else if let Some(write) = node.as_local_variable_operator_write_node() {
            (variable(write.name()), Some(word(&write.binary_operator())), write.value())
        } else if let Some(write) = node.as_index_or_write_node() {
            (
                self.element(&write.receiver()?, syntax::list(write.arguments()).first()?)?,
                Some("||".to_owned()),
                write.value(),
            )
        } else {
            let write = node.as_index_operator_write_node()?;
            let target = self.element(&write.receiver()?, syntax::list(write.arguments()).first()?)?;
            (target, Some(word(&write.binary_operator())), write.value())
        };
        let new = match (operator.as_deref(), self.read(&target)) {
            (Some("||"), Ok(old)) if is_truthy(&old) => return Some(Ok(old)),
            (None, _) | (Some("||"), Ok(_)) => self.evaluate(&value),
            (Some(_), Err(fault)) => self.evaluate(&value).and(Err(fault)),
            (Some(operator), Ok(old)) => {
                self.evaluate(&value).and_then(|value| self.apply(node, old, operator, &[value]))
            }
        };
        if let (None, Some(source), false) = (operator, self.target(&value), target.name.contains('[')) {
            self.shared.extend([source.name, target.name.clone()]);
        }
        Some(self.write(node, &target, new))
    }

    fn call(&mut self, call: &CallNode<'_>) -> Option<Evaluated> {
        let (node, name, arguments) = (call.as_node(), word(&call.name()), syntax::list(call.arguments()));
        let Some(receiver) = call.receiver() else { return self.function(call, &name, arguments) };
        let constant = syntax::variable(&receiver).filter(|name| self.found.binding(name).is_none());
        if let Some(block) = call.block() {
            // `ENV.fetch('NAME') { default }` is the one block that is evaluated.
            let default =
                block.as_block_node().filter(|_| constant.as_deref() == Some("ENV") && name == "fetch")?.body()?;
            let name = arguments.first().and_then(syntax::literal)?;
            return Some(
                self.variables.get(&name).map_or_else(|| self.evaluate(&default), |value| Ok(value.as_str().into())),
            );
        }
        if let (Some(constant), false) = (constant, syntax::mutates(call)) {
            let called = self
                .all(arguments)
                .map(|arguments| methods::call_constant(&self.path, self.variables, &constant, &name, &arguments));
            return Some(called.and_then(|result| result.map_err(|cause| self.fault(&node, cause))));
        }
        Some(match (name.as_str(), &arguments[..]) {
            ("[]=", [key, value]) => {
                let target = self.element(&receiver, key)?;
                let value = self.evaluate(value);
                self.write(&node, &target, value)
            }
            ("[]", [key]) if syntax::section(&receiver).is_some() => {
                let target = self.element(&receiver, key)?;
                self.read(&target)
            }
            _ if syntax::section(&receiver).is_some() => return None,
            _ if syntax::mutates(call) => {
                let changed = self.target(&receiver);
                let (old, arguments) = (self.evaluate(&receiver), self.all(arguments));
                let new = old.and_then(|old| self.apply(&node, old, &name, &arguments?));
                let Some(target) = changed else { return Some(new) };
                self.mark_sharers_unknown(&target.name, &self.fault(&node, "it is changed here under another name"));
                self.write(&node, &target, new)
            }
            _ => {
                let (receiver, arguments) = (self.evaluate(&receiver), self.all(arguments));
                match receiver {
                    Ok(Value::Null) if call.is_safe_navigation() => Ok(Value::Null),
                    receiver => receiver.and_then(|receiver| self.apply(&node, receiver, &name, &arguments?)),
                }
            }
        })
    }

    /// A call with no receiver.
    fn function(&mut self, call: &CallNode<'_>, name: &str, arguments: Vec<Node<'_>>) -> Option<Evaluated> {
        self.found.is_omnibus |= name == "external_url";
        if name == "__dir__" {
            return Some(Ok(std::path::absolute(&self.path).ok()?.parent()?.to_str()?.into()));
        }
        if !matches!(name, "from_file" | "eval" | "instance_eval" | "Integer") {
            return None;
        }
        let argument = match self.evaluate(arguments.first()?) {
            Ok(value) if name == "Integer" => {
                return Some(Ok(methods::to_s(&value)?.trim().parse::<i64>().ok()?.into()));
            }
            Err(fault) if name == "Integer" => return Some(Err(fault)),
            Ok(value) => value.as_str()?.to_owned(),
            Err(fault) => {
                self.give_up(Fault {
                    cause: format!("the settings that {name} brings in are not known, because {}", fault.cause),
                    ..fault
                });
                return Some(Ok(Value::Null));
            }
        };
        let included = match name {
            "from_file" => self.file(&self.path.parent().unwrap_or(Path::new("")).join(argument)),
            _ => self.source(Path::new(&format!("{}:{name}", self.place(call.location().start_line()))), &argument),
        };
        self.fatal = self.fatal.take().or(included.err());
        Some(Ok(Value::Null))
    }

    fn apply(&self, node: &Node<'_>, receiver: Value, method: &str, arguments: &[Value]) -> Evaluated {
        methods::call(receiver, method, arguments).map_err(|cause| self.fault(node, cause))
    }

    /// The variable, setting or key that an expression names.
    fn target(&mut self, node: &Node<'_>) -> Option<Target> {
        if let Some(name) = syntax::variable(node) {
            return (name.starts_with(|c: char| !c.is_uppercase()) || self.found.binding(&name).is_some())
                .then_some(Target { name, keys: Vec::new() });
        }
        let call = node.as_call_node()?;
        match (word(&call.name()).as_str(), &syntax::list(call.arguments())[..]) {
            ("[]", [key]) => self.element(&call.receiver()?, key),
            // `a << b` is `a` again.
            ("<<" | "push" | "append" | "concat", _) => self.target(&call.receiver()?),
            _ => None,
        }
    }

    fn element(&mut self, receiver: &Node<'_>, key_node: &Node<'_>) -> Option<Target> {
        let Value::String(key) = self.evaluate(key_node).ok()? else { return None };
        let Some(section) = syntax::section(receiver) else {
            let mut target = self.target(receiver)?;
            target.keys.push(key);
            return Some(target);
        };
        if let Some(meant) = closest(&section, ["sidekiq", "posse"]).filter(|meant| *meant != section) {
            let place = self.place(receiver.location().start_line());
            self.found.warnings.push(format!("{place}: {section:?} is not a section; did you mean {meant}?"));
        }
        syntax::is_wanted(&section, &key).then(|| Target { name: format!("{section}['{key}']"), keys: Vec::new() })
    }

    fn read(&self, target: &Target) -> Evaluated {
        let whole = self.found.binding(&target.name).map_or(Ok(&Value::Null), |binding| binding.value.as_ref());
        whole.map(|whole| target.keys.iter().fold(whole, |value, key| &value[key]).clone()).map_err(Fault::clone)
    }

    fn write(&mut self, node: &Node<'_>, target: &Target, value: Evaluated) -> Evaluated {
        if !target.keys.is_empty() {
            self.mark_sharers_unknown(&target.name, &self.fault(node, "it is changed here under another name"));
        }
        let whole = match target.keys.is_empty() {
            true => value.clone(),
            false => self.read(&Target { name: target.name.clone(), keys: Vec::new() }).and_then(|mut whole| {
                self.work += methods::weight(&whole, text::MAX_NESTING).unwrap_or(MAX_WORK);
                let inner = target
                    .keys
                    .iter()
                    .try_fold(&mut whole, |outer, key| (outer.is_object() || outer.is_null()).then(|| &mut outer[key]));
                *inner.ok_or_else(|| self.fault(node, "a key is set in something that is not a hash"))? =
                    value.clone()?;
                Ok(whole)
            }),
        };
        let place = self.place(node.location().start_line());
        self.found.bindings.insert(target.name.clone(), Binding { value: whole, place });
        value
    }
}
