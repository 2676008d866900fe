//! Questions about the shape of a piece of Ruby.

use std::panic::{self, AssertUnwindSafe};

use ruby_prism::{ArgumentsNode, CallNode, ConstantId, Node, Visit};

/// The deepest tree that is read. Each bracket, each `elsif` and each operator in a chain is a level.
pub(super) const MAX_DEPTH: usize = 200;
/// The sections that hold settings of ours.
pub(super) const SECTIONS: [&str; 5] = ["sidekiq", "sidekiq_cluster", "posse", "gitlab_rails", "redis"];

pub(super) fn word(name: &ConstantId<'_>) -> String {
    String::from_utf8_lossy(name.as_slice()).into_owned()
}

pub(super) fn list<'pr>(arguments: Option<ArgumentsNode<'pr>>) -> Vec<Node<'pr>> {
    arguments.map(|arguments| arguments.arguments().iter().collect()).unwrap_or_default()
}

/// The name of a bare call such as `sidekiq`, which is how gitlab.rb refers to a section.
pub(super) fn section(node: &Node<'_>) -> Option<String> {
    let call = node.as_call_node()?;
    match (call.receiver().and_then(|receiver| variable(&receiver)), &list(call.arguments())[..]) {
        (Some(receiver), [key]) if receiver == "Gitlab" && word(&call.name()) == "[]" => literal(key),
        (_, []) if call.receiver().is_none() && call.block().is_none() => Some(word(&call.name())),
        _ => None,
    }
}

/// The name of a local variable or constant that is being read.
pub(super) fn variable(node: &Node<'_>) -> Option<String> {
    let local = node.as_local_variable_read_node().map(|local| word(&local.name()));
    local.or_else(|| node.as_constant_read_node().map(|constant| word(&constant.name())))
}

/// The text of a plain string or symbol.
pub(super) fn literal(node: &Node<'_>) -> Option<String> {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    node.as_string_node()
        .map(|string| text(string.unescaped()))
        .or_else(|| node.as_symbol_node().map(|symbol| text(symbol.unescaped())))
}

/// Whether a setting could be one of ours. The others are never evaluated, so no file is read for them.
pub(super) fn is_wanted(section: &str, key: &str) -> bool {
    match section {
        "gitlab_rails" => key.starts_with("redis") || key == "env" || key == "environment",
        _ => SECTIONS.contains(&section),
    }
}

/// Whether the call changes its receiver.
pub(super) fn mutates(call: &CallNode<'_>) -> bool {
    const MUTATORS: &str = "<< append clear concat delete delete_at delete_if fill insert keep_if pop prepend push replace shift store unshift update";
    let name = word(&call.name());
    name.ends_with('!') && name != "!"
        || call.is_attribute_write()
        || MUTATORS.split(' ').any(|mutator| mutator == name)
}

/// The first line on which the tree is deeper than [`MAX_DEPTH`].
pub(super) fn too_deep(root: &Node<'_>) -> Option<i32> {
    struct Gauge(usize);
    impl<'pr> Visit<'pr> for Gauge {
        fn visit_branch_node_enter(&mut self, node: Node<'pr>) {
            self.0 += 1;
            if self.0 > MAX_DEPTH {
                // A visitor has no other way to stop, and going on could overflow the stack. Nothing is printed.
                panic::resume_unwind(Box::new(node.location().start_line()));
            }
        }

        fn visit_branch_node_leave(&mut self) {
            self.0 -= 1;
        }
    }
    panic::catch_unwind(AssertUnwindSafe(|| Gauge(0).visit(root)))
        .err()
        .map(|line| line.downcast_ref().copied().unwrap_or(0))
}
