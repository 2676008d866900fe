//! What `posse check` warns of: settings that work, but probably not as they were meant to.

use std::collections::BTreeSet;

use posse_catalog::{Group, QueueName, Reason};

use crate::{Concurrency, Settings};

/// Fewer threads than this, from the old formula, are seldom intended.
const TINY: u32 = 5;

impl Settings {
    /// The groups that would run; `None` if only the app's sidekiq.yml can say.
    pub fn effective_groups(&self) -> Option<Vec<Group>> {
        let root =
            self.app.as_ref().map(|app| app.require.as_path()).filter(|path| path.is_dir()).unwrap_or(".".as_ref());
        let has_own =
            self.sidekiq_arguments.iter().any(|argument| argument.starts_with("-C") || argument.starts_with("-q"))
                || ["config/sidekiq.yml", "config/sidekiq.yml.erb"].iter().any(|name| root.join(name).exists());
        match (self.groups.is_empty(), has_own) {
            (false, _) => Some(self.groups.clone()),
            (true, false) => Some(vec![Group { source: "*".into(), queues: self.router.known_queues() }]),
            (true, true) => None,
        }
    }

    pub fn advice(&self) -> Vec<String> {
        let groups = self.effective_groups();
        let mut advice = groups.as_deref().map(|groups| self.unheard_queues(groups)).unwrap_or_default();
        advice.extend(self.idle_rules());
        for group in groups.iter().flatten().filter(|_| matches!(self.concurrency, Concurrency::PerQueue { .. })) {
            let threads = self.concurrency.threads(group.queues.len());
            if threads < TINY && threads < self.concurrency.threads(TINY as usize) {
                advice.push(format!(
                    "the group {:?} gets only {threads} threads, since the old formula counts its queues; set concurrency, or -c",
                    group.source
                ));
            }
        }
        advice
    }

    fn unheard_queues(&self, groups: &[Group]) -> Vec<String> {
        let router = &self.router;
        let by_class = router
            .catalog
            .entries()
            .iter()
            .map(|entry| router.route_entry(entry))
            .map(|route| (route.queue, route.shard));
        let by_rule = router.rules.iter().filter_map(|rule| Some((rule.queue.clone()?, rule.shard.clone())));
        let routed = by_rule
            .chain(by_class)
            .chain([(QueueName::MAILERS.into(), None)])
            .filter(|(_, shard)| self.works_shard(shard.as_deref()));
        let unheard: BTreeSet<_> = routed
            .map(|(queue, _)| queue)
            .filter(|queue| !groups.iter().any(|group| group.queues.contains(queue)))
            .collect();

        let (mail, others): (Vec<&str>, Vec<&str>) =
            unheard.iter().map(|queue| &**queue).partition(|queue| *queue == QueueName::MAILERS);
        let fix = "to a group in queue_groups, or make sure that another daemon works it";
        let mut advice: Vec<_> = others
            .iter()
            .take(20)
            .map(|queue| format!("jobs are routed to {queue}, but no group listens to it; add {queue} {fix}"))
            .collect();
        if others.len() > 20 {
            advice.push(format!("{} more routed queues have no group; `posse routes` lists them", others.len() - 20));
        }
        if !mail.is_empty() {
            advice.push(format!("mail always goes to mailers, but no group listens to it; add mailers {fix}"));
        }
        advice
    }

    fn idle_rules(&self) -> Vec<String> {
        let (rules, entries) = (&self.router.rules, self.router.catalog.entries());
        let reasons: Vec<_> = entries.iter().map(|entry| self.router.route_entry(entry).reason).collect();
        let why = |index: usize| {
            let rule = &rules[index];
            if rules[..index].iter().any(|earlier| earlier.query.is_wildcard() || earlier.query == rule.query) {
                Some("an earlier rule takes all that it would; move it up")
            } else if entries.is_empty() || rule.query.is_wildcard() || reasons.contains(&Reason::Rule(index)) {
                None
            } else if entries.iter().any(|entry| rule.query.matches(entry)) {
                Some("earlier rules take every worker that it selects; move it up")
            } else {
                Some("it selects no worker in the catalogue")
            }
        };
        let warning = |index: usize| {
            Some(format!("routing rule {} ({}) can never match: {}", index + 1, rules[index].query, why(index)?))
        };
        (0..rules.len()).filter_map(warning).collect()
    }
}
