//! One answer to a scrape. The figures are kept elsewhere, so this only borrows the library's encoder.

use std::fmt;

use posse_pool::stats::Histogram;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub(super) type Labels = Vec<(&'static str, String)>;

#[derive(Debug, Default)]
pub(super) struct Page(Vec<Family>);

#[derive(Debug)]
struct Family {
    name: String,
    help: String,
    kind: MetricType,
    samples: Vec<(Labels, Sample)>,
}

#[derive(Debug)]
enum Sample {
    Counter(u64),
    Gauge(f64),
    /// The sum, and each bound with its own count.
    Histogram(f64, Vec<(f64, u64)>),
}

impl Page {
    /// `_total` is added to the name.
    pub fn counter(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, u64)>) {
        self.add(name, help, MetricType::Counter, samples, Sample::Counter);
    }

    pub fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        self.add(name, help, MetricType::Gauge, samples, Sample::Gauge);
    }

    pub fn histogram<'a>(
        &mut self,
        name: &str,
        help: &str,
        bounds: &[f64],
        samples: impl IntoIterator<Item = (Labels, &'a Histogram)>,
    ) {
        self.add(name, help, MetricType::Histogram, samples, |Histogram { sum, counts }| {
            Sample::Histogram(*sum, bounds.iter().copied().chain([f64::INFINITY]).zip(*counts).collect())
        });
    }

    pub fn into_text(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        _ = prometheus_text::encode(&mut text, &registry);
        text
    }

    fn add<T>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        samples: impl IntoIterator<Item = (Labels, T)>,
        make: impl Fn(T) -> Sample,
    ) {
        let samples: Vec<_> = samples.into_iter().map(|(labels, value)| (labels, make(value))).collect();
        self.0.extend((!samples.is_empty()).then(|| Family { name: name.into(), help: help.into(), kind, samples }));
    }
}

impl Collector for Page {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        for Family { name, help, kind, samples } in &self.0 {
            let mut family = encoder.encode_descriptor(name, help, None, *kind)?;
            for (labels, sample) in samples {
                match labels.is_empty() {
                    true => sample.encode(&mut family)?,
                    false => sample.encode(&mut family.encode_family(labels)?)?,
                }
            }
        }
        Ok(())
    }
}

impl Sample {
    fn encode(&self, encoder: &mut MetricEncoder<'_>) -> fmt::Result {
        match self {
            Self::Counter(count) => encoder.encode_counter::<NoLabelSet, _, u64>(count, None),
            Self::Gauge(value) if value.fract() == 0.0 => encoder.encode_gauge(&(*value as i64)),
            Self::Gauge(value) => encoder.encode_gauge(value),
            Self::Histogram(sum, buckets) => {
                let count = buckets.iter().map(|(_, count)| count).sum();
                encoder.encode_histogram::<NoLabelSet>(*sum, count, buckets, None)
            }
        }
    }
}
