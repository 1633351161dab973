//! `/status`: the metrics as JSON, under their own names, for people and scripts.

use prometheus::proto::{Metric, MetricFamily, MetricType};
use serde_json::{Map, Value, json};

use crate::metrics::Metrics;

/// `waiting` covers the backend not being there yet, a refill, and shutdown.
pub fn state(metrics: &Metrics) -> &'static str {
    if metrics.halted.get() != 0 {
        "halted"
    } else if metrics.ready.get() != 0 {
        "ready"
    } else if metrics.loading.get() != 0 {
        "loading"
    } else {
        "waiting"
    }
}

pub fn report(metrics: &Metrics) -> Value {
    let mut report = Map::new();
    for family in metrics.gather() {
        let name = family.name().trim_start_matches("aofmirror_");
        report.insert(name.into(), family_value(&family));
    }
    report.remove("build_info");
    report.insert("version".into(), env!("CARGO_PKG_VERSION").into());
    report.insert("state".into(), state(metrics).into());
    report.into()
}

/// A metric with a label becomes an object, keyed by the label's values.
fn family_value(family: &MetricFamily) -> Value {
    let mut by_label = Map::new();
    for metric in family.get_metric() {
        let value = metric_value(family.get_field_type(), metric);
        match metric.get_label().first() {
            Some(label) => by_label.insert(label.value().into(), value),
            None => return value,
        };
    }
    by_label.into()
}

fn metric_value(kind: MetricType, metric: &Metric) -> Value {
    match kind {
        MetricType::COUNTER => number(metric.get_counter().get_value()),
        MetricType::HISTOGRAM => {
            let histogram = metric.get_histogram();
            json!({ "count": histogram.get_sample_count(), "sum": histogram.get_sample_sum() })
        }
        _ => number(metric.get_gauge().get_value()),
    }
}

/// Whole numbers without `.0`, which typed JSON readers would refuse for an integer.
fn number(value: f64) -> Value {
    if value.fract() == 0.0 {
        (value as i64).into()
    } else {
        value.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aof::Reason;

    #[test]
    fn every_reason_of_the_log_is_counted_from_zero() {
        let report = report(&Metrics::new());
        let zeros = Value::from_iter(Reason::ALL.iter().map(|reason| (reason.as_str(), 0)));
        assert_eq!(report["readbacks_total"], zeros);
        assert_eq!(report["repairs_total"], zeros);
    }
}
