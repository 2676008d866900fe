//! Routing rules: which queue a class's jobs are pushed to.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use crate::{Catalog, Entry, Query, QueueName};

/// `posse catalog` gives it to the descendants of Action Mailer's jobs.
const MAIL_TAG: &str = "action_mailer";

/// One of `routing_rules`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rule {
    pub query: Query,
    /// `None` sends each matching worker to its own generated queue.
    pub queue: Option<QueueName>,
    /// `None` is the main Redis.
    pub shard: Option<String>,
}

/// Where a class goes, and why.
#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub queue: QueueName,
    pub shard: Option<String>,
    pub reason: Reason,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    /// The rule at this index was the first to match.
    Rule(usize),
    /// No rule matched, so the worker keeps its generated queue.
    Generated,
    /// Mail is never routed.
    Mail,
    /// The class is not in the catalogue, and no rule gives it a queue.
    Unknown,
}

/// A catalogue with the rules that apply to it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Router {
    pub catalog: Catalog,
    pub rules: Vec<Rule>,
    /// Where the app may still be sending jobs, by rules that it read before these were written.
    pub former_queues: Vec<QueueName>,
}

impl Router {
    /// The route of any class, catalogued or not.
    pub fn route(&self, class: &str) -> Route {
        let unrouted = |queue: &str, reason| Route { queue: queue.into(), shard: None, reason };
        match self.catalog.find(class) {
            Some(entry) => self.route_entry(entry),
            None if is_mail(class) => unrouted(QueueName::MAILERS, Reason::Mail),
            None => {
                let route = self.route_entry(&self.catalog.describe(class));
                match route.reason {
                    Reason::Rule(index) if self.rules[index].queue.is_some() => route,
                    // Nobody would listen to its generated queue.
                    _ => unrouted(QueueName::DEFAULT, Reason::Unknown),
                }
            }
        }
    }

    pub fn route_entry(&self, entry: &Entry) -> Route {
        if entry.worker_name.as_deref().is_some_and(is_mail) || entry.tags.iter().any(|tag| tag == MAIL_TAG) {
            return Route { queue: QueueName::MAILERS.into(), shard: None, reason: Reason::Mail };
        }
        match self.rules.iter().enumerate().find(|(_, rule)| rule.query.matches(entry)) {
            Some((index, rule)) => Route {
                queue: rule.queue.clone().unwrap_or_else(|| entry.name.clone()),
                shard: rule.shard.clone(),
                reason: Reason::Rule(index),
            },
            None => Route { queue: entry.name.clone(), shard: None, reason: Reason::Generated },
        }
    }

    /// The queues that new jobs go to.
    pub fn destinations(&self) -> HashSet<QueueName> {
        let routed = self.catalog.entries().iter().map(|entry| self.route_entry(entry).queue);
        routed.chain(self.named_queues()).collect()
    }

    /// What `*` stands for: every queue that a job may be in, before or after a change of rules.
    pub fn known_queues(&self) -> Vec<QueueName> {
        let mut seen = HashSet::new();
        let generated = self.catalog.entries().iter().map(|entry| entry.name.clone());
        generated.chain(self.named_queues()).filter(|queue| seen.insert(queue.clone())).collect()
    }

    /// The queues that may get jobs whatever the catalogue has.
    fn named_queues(&self) -> impl Iterator<Item = QueueName> {
        let of_rules = self.rules.iter().filter_map(|rule| rule.queue.clone());
        let fixed = [QueueName::DEFAULT, QueueName::MAILERS].map(QueueName::from);
        of_rules.chain(self.former_queues.iter().cloned()).chain(fixed)
    }
}

fn is_mail(class: &str) -> bool {
    class.starts_with("ActionMailer::")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_rule_wins() {
        let catalog = "[{worker_name: A, urgency: high}, {worker_name: B, tags: [own]}, {worker_name: C}]";
        let rule = |query: &str, queue: Option<&str>| Rule {
            query: query.parse().unwrap(),
            queue: queue.map(QueueName::from),
            shard: None,
        };
        let rules = vec![rule("urgency=high|worker_name=E", Some("fast")), rule("tags=own|name=a", None)];
        let router = Router { catalog: Catalog::parse(catalog).unwrap(), rules, ..Router::default() };
        for (class, queue, reason) in [
            ("A", "fast", Reason::Rule(0)),
            ("B", "b", Reason::Rule(1)),
            ("C", "c", Reason::Generated),
            ("D", "default", Reason::Unknown),
            ("E", "fast", Reason::Rule(0)),
            ("ActionMailer::MailDeliveryJob", "mailers", Reason::Mail),
        ] {
            assert_eq!(router.route(class), Route { queue: queue.into(), shard: None, reason });
        }
        assert_eq!(router.known_queues().join(" "), "a b c fast default mailers");
    }
}
