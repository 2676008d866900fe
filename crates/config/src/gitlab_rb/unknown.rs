//! Marks as unknown whatever a piece of Ruby might change, when that piece cannot be evaluated.

use ruby_prism::{self as prism, ArgumentsNode, Node, Visit};

use super::syntax::{self, SECTIONS, word};
use super::{Binding, Fault, Reader};

impl Reader<'_> {
    pub(super) fn mark_unknown(&mut self, node: &Node<'_>, fault: &Fault) {
        let may_touch_redis = String::from_utf8_lossy(node.location().as_slice()).contains("redis");
        Marker { reader: self, fault, may_touch_redis }.visit(node);
    }

    pub(super) fn mark_name_unknown(&mut self, name: String, fault: &Fault) {
        self.found.bindings.insert(name, Binding { value: Err(fault.clone()), place: fault.place.clone() });
    }

    /// Notes a change in place to the object of this name, which other names may share.
    pub(super) fn mark_sharers_unknown(&mut self, name: &str, fault: &Fault) {
        if self.shared.contains(name) {
            std::mem::take(&mut self.shared).into_iter().for_each(|sharer| self.mark_name_unknown(sharer, fault));
        }
    }
}

struct Marker<'r, 'a> {
    reader: &'r mut Reader<'a>,
    fault: &'r Fault,
    may_touch_redis: bool,
}

impl Marker<'_, '_> {
    fn name(&mut self, name: String) {
        self.reader.mark_sharers_unknown(&name, self.fault);
        self.reader.mark_name_unknown(name, self.fault);
    }

    /// Any key of the section may have been set. `gitlab_rails` has hundreds that are not ours, so it needs a hint.
    fn section(&mut self, section: &str) {
        if SECTIONS.contains(&section) && (section != "gitlab_rails" || self.may_touch_redis) {
            self.reader.found.bindings.retain(|name, _| !name.starts_with(&format!("{section}[")));
            self.name(format!("{section}.*"));
        }
    }

    /// `receiver[arguments]` is being assigned or changed.
    fn element(&mut self, receiver: Option<Node<'_>>, arguments: Option<ArgumentsNode<'_>>) {
        let Some(receiver) = receiver else { return };
        match (syntax::section(&receiver), syntax::list(arguments).first().and_then(syntax::literal)) {
            (Some(section), Some(key)) if syntax::is_wanted(&section, &key) => self.name(format!("{section}['{key}']")),
            (Some(_), Some(_)) => {}
            (Some(section), None) => self.section(&section),
            (None, _) => self.object(&receiver),
        }
    }

    /// The object that `node` gives is being changed.
    fn object(&mut self, node: &Node<'_>) {
        match (syntax::variable(node), syntax::section(node), node.as_call_node()) {
            (Some(name), ..) => self.name(name),
            (_, Some(section), _) => self.section(&section),
            (_, _, Some(call)) => self.element(call.receiver(), call.arguments()),
            _ => {}
        }
    }
}

macro_rules! writes {
    (variables: $($visit:ident $node:ident),*; elements: $($index_visit:ident $index_node:ident),*) => {
        $(fn $visit(&mut self, node: &prism::$node<'pr>) {
            self.name(word(&node.name()));
            prism::$visit(self, node);
        })*
        $(fn $index_visit(&mut self, node: &prism::$index_node<'pr>) {
            self.element(node.receiver(), node.arguments());
            self.visit(&node.value());
        })*
    };
}

impl<'pr> Visit<'pr> for Marker<'_, '_> {
    writes! {
        variables: visit_local_variable_write_node LocalVariableWriteNode, visit_local_variable_target_node LocalVariableTargetNode,
            visit_local_variable_operator_write_node LocalVariableOperatorWriteNode, visit_constant_write_node ConstantWriteNode,
            visit_local_variable_or_write_node LocalVariableOrWriteNode, visit_local_variable_and_write_node LocalVariableAndWriteNode;
        elements: visit_index_operator_write_node IndexOperatorWriteNode, visit_index_or_write_node IndexOrWriteNode,
            visit_index_and_write_node IndexAndWriteNode
    }

    fn visit_index_target_node(&mut self, node: &prism::IndexTargetNode<'pr>) {
        self.element(Some(node.receiver()), node.arguments());
    }

    fn visit_call_node(&mut self, call: &prism::CallNode<'pr>) {
        match (word(&call.name()).as_str(), call.receiver()) {
            ("[]=", receiver) => self.element(receiver, call.arguments()),
            (_, Some(receiver)) if syntax::mutates(call) => self.object(&receiver),
            ("from_file" | "eval" | "instance_eval", None) => {
                let cause = format!("settings may be brought in here, but {}", self.fault.cause);
                self.reader.give_up(self.reader.fault(&call.as_node(), cause));
            }
            // Handed to other code, a section may be changed there.
            (name @ ("sidekiq" | "posse"), None) => self.section(name),
            _ => {}
        }
        let receiver = call.receiver().filter(|receiver| syntax::section(receiver).is_none());
        receiver
            .into_iter()
            .chain(syntax::list(call.arguments()))
            .chain(call.block())
            .for_each(|child| self.visit(&child));
    }
}
