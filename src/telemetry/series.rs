//! One series in the `metrics` crate, in each version of it that is turned on.
//!
//! The recorder is asked for it at every use, since an exporter may forget an idle series, and a handle
//! that was kept would then count for nobody. Its key is made once, so a use allocates nothing.

/// Runs `$body` for each version, with `$metrics` as that crate and `$key` as the series' key in it.
macro_rules! in_each_version {
    ($series:expr, |$metrics:ident, $key:pat_param| $body:expr) => {{
        {
            use ::metrics as $metrics;
            let $key = &$series.key;
            $body;
        }
        #[cfg(feature = "metrics-024")]
        {
            use ::metrics_024 as $metrics;
            let $key = &$series.key_024;
            $body;
        }
    }};
}

/// Calls one of the recorder's `register_` methods, and then one method of the handle.
macro_rules! update {
    ($series:expr, $register:ident.$method:ident($value:expr)) => {
        in_each_version!($series, |metrics, key| {
            let metadata = metrics::Metadata::new("tower_output_cache", metrics::Level::INFO, None);
            metrics::with_recorder(|recorder| recorder.$register(key, &metadata)).$method($value)
        })
    };
}

#[derive(Clone, Copy)]
pub(crate) enum Metric {
    /// Each has its name and its description.
    Counter(&'static str, &'static str),
    Gauge(&'static str, &'static str),
    Histogram(&'static str, &'static str),
}

pub(crate) struct Series {
    key: ::metrics::Key,
    #[cfg(feature = "metrics-024")]
    key_024: ::metrics_024::Key,
}

impl Metric {
    pub(crate) fn series(self, labels: &[(&'static str, &str)]) -> Series {
        let (Self::Counter(name, _) | Self::Gauge(name, _) | Self::Histogram(name, _)) = self;
        let labels: Vec<(&'static str, String)> =
            labels.iter().map(|(name, value)| (*name, (*value).to_owned())).collect();
        Series {
            key: ::metrics::Key::from_parts(name, &labels[..]).to_retained(),
            #[cfg(feature = "metrics-024")]
            key_024: ::metrics_024::Key::from_parts(name, &labels),
        }
    }

    pub(crate) fn describe(self) {
        let (Self::Counter(name, text) | Self::Gauge(name, text) | Self::Histogram(name, text)) =
            self;
        in_each_version!(self.series(&[]), |metrics, _| {
            let units = [("_seconds", metrics::Unit::Seconds), ("_bytes", metrics::Unit::Bytes)];
            let unit =
                units.into_iter().find(|(word, _)| name.contains(word)).map(|(_, unit)| unit);
            metrics::with_recorder(|recorder| match self {
                Self::Counter(..) => recorder.describe_counter(name.into(), unit, text.into()),
                Self::Gauge(..) => recorder.describe_gauge(name.into(), unit, text.into()),
                Self::Histogram(..) => recorder.describe_histogram(name.into(), unit, text.into()),
            })
        });
    }
}

impl Series {
    pub(crate) fn add(&self, count: u64) {
        update!(self, register_counter.increment(count));
    }

    pub(crate) fn set(&self, level: f64) {
        update!(self, register_gauge.set(level));
    }

    pub(crate) fn record(&self, sample: f64) {
        update!(self, register_histogram.record(sample));
    }
}
