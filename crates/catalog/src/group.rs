//! Queue groups: the positional arguments of sidekiq-cluster, resolved to queues.

use serde::{Deserialize, Serialize};

use crate::{Query, QueryError, QueueName, Router};

/// The queues of one pool. A queue that is listed several times has that many times the weight.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Group {
    /// The argument that the group came from.
    pub source: String,
    pub queues: Vec<QueueName>,
}

impl Group {
    /// Each distinct queue with its weight, in order of first appearance.
    pub fn weights(&self) -> Vec<(QueueName, u32)> {
        let mut weights: Vec<(QueueName, u32)> = Vec::new();
        for queue in &self.queues {
            match weights.iter_mut().find(|(seen, _)| seen == queue) {
                Some((_, weight)) => *weight += 1,
                None => weights.push((queue.clone(), 1)),
            }
        }
        weights
    }

    /// The process tag that sidekiq-cluster gives the group: `queues:foo (2),bar`.
    pub fn tag(&self) -> String {
        let detail = |(queue, weight)| if weight > 1 { format!("{queue} ({weight})") } else { format!("{queue}") };
        format!("queues:{}", self.weights().into_iter().map(detail).collect::<Vec<_>>().join(","))
    }
}

/// How the text of a group is understood.
#[derive(Clone, Copy, Debug, Default)]
pub struct Selection {
    /// Groups are queries rather than lists of names.
    pub queue_selector: bool,
    /// Each group stands for every known queue except those it names.
    pub negate: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum GroupError {
    #[error("The queue arguments cannot contain newlines")]
    Newline,
    #[error("the selector {0:?} needs a catalogue to match; pass --catalog all_queues.yml")]
    NoCatalog(String),
    #[error(transparent)]
    Query(#[from] QueryError),
}

impl Selection {
    /// Resolves one group, adding to `warnings` whatever looks like a slip.
    pub fn resolve(self, source: &str, router: &Router, warnings: &mut Vec<String>) -> Result<Group, GroupError> {
        if source.contains(['\r', '\n']) {
            return Err(GroupError::Newline);
        }
        let known = router.known_queues();
        let mut queues = if source.trim() == "*" {
            known.clone()
        } else if self.queue_selector {
            let query: Query = source.parse()?;
            if router.catalog.entries().is_empty() {
                return Err(GroupError::NoCatalog(source.to_owned()));
            }
            warnings.extend(query.warnings(&router.catalog));
            let mut seen = std::collections::HashSet::new();
            let matching = router.catalog.entries().iter().filter(|entry| query.matches(entry));
            matching.map(|entry| entry.name.clone()).filter(|queue| seen.insert(queue.clone())).collect()
        } else {
            if source.contains('=') {
                warnings.push(format!("the group {source:?} is read as queue names; a query needs --queue-selector"));
            }
            let names = source.split(',').map(str::trim).filter(|name| !name.is_empty());
            names.flat_map(|name| with_namespace(name, &known)).collect()
        };
        if self.negate {
            queues = known.into_iter().filter(|queue| !queues.contains(queue)).collect();
        }
        Ok(Group { source: source.to_owned(), queues })
    }
}

/// The queue itself, then every known queue in the namespace of that name.
fn with_namespace<'a>(name: &'a str, known: &'a [QueueName]) -> impl Iterator<Item = QueueName> + 'a {
    let inside = move |queue: &&QueueName| queue.strip_prefix(name).is_some_and(|rest| rest.starts_with(':'));
    std::iter::once(name.into()).chain(known.iter().filter(inside).cloned())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Catalog;

    #[test]
    fn resolves_names_namespaces_queries_and_negation() {
        let catalog = Catalog::parse("[cron:a, cron:b, cronic, {name: fast, urgency: high}]").unwrap();
        let router = Router { catalog, ..Router::default() };
        for (source, queue_selector, negate, tag) in [
            ("foo,foo,bar,", false, false, "foo (2),bar"),
            ("cron", false, false, "cron,cron:a,cron:b"),
            ("*", false, false, "cron:a,cron:b,cronic,fast,default,mailers"),
            ("cron,default", false, true, "cronic,fast,mailers"),
            ("*", true, true, ""),
            ("urgency=high", true, false, "fast"),
            ("urgency=low", true, true, "fast,default,mailers"),
        ] {
            let group = Selection { queue_selector, negate }.resolve(source, &router, &mut Vec::new()).unwrap();
            assert_eq!(group.tag(), format!("queues:{tag}"), "{source}");
        }
    }
}
