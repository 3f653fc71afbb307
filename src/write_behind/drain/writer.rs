//! The user's writer, without its types.

use std::fmt::Display;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::util::BoxFuture;
use crate::write_behind::payload;
use crate::write_behind::records::VersionedWrite;
use crate::write_behind::store::Record;

/// Its error is the text of the writer's.
pub(super) type WriterCall = BoxFuture<'static, Result<(), String>>;

type Prepare = dyn Fn(&[&Record], bool) -> Prepared + Send + Sync;

tokio::task_local! {
    static INSIDE_WRITER: ();
}

/// Whether the caller is the writer of some queue.
pub(crate) fn is_inside_writer() -> bool {
    INSIDE_WRITER.try_with(|()| ()).is_ok()
}

/// How a record has decoded.
pub(super) enum Reading {
    Whole,
    /// The type has no place for some of its data.
    LacksFields,
    Failed(String),
}

pub(crate) struct Writer(Box<Prepare>);

pub(super) struct Prepared {
    /// One for each record.
    pub(super) readings: Vec<Reading>,
    /// It calls the writer when it is first polled. `None` if it has no record.
    pub(super) call: Option<WriterCall>,
}

impl Writer {
    pub(crate) fn new<T, F, E>(
        writer: impl Fn(Vec<VersionedWrite<T>>) -> F + Send + Sync + 'static,
    ) -> Self
    where
        T: Serialize + DeserializeOwned + Send + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
        E: Display,
    {
        let writer = Arc::new(writer);
        Self(Box::new(move |records, leaves_newer| {
            let mut batch = Vec::with_capacity(records.len());
            let decode = |record: &Record| {
                let (key, version) = (record.key.clone(), record.version.cast_signed());
                let (value, is_whole) = match payload::decode_and_check(&record.payload) {
                    Ok(decoded) => decoded,
                    Err(error) => return Reading::Failed(error.to_string()),
                };
                if is_whole || !leaves_newer {
                    batch.push(VersionedWrite { key, value, version });
                }
                if is_whole { Reading::Whole } else { Reading::LacksFields }
            };
            let readings = records.iter().copied().map(decode).collect();
            let (writer, is_empty) = (Arc::clone(&writer), batch.is_empty());
            let call = async move { writer(batch).await.map_err(|error| error.to_string()) };
            let call = INSIDE_WRITER.scope((), call);
            Prepared { readings, call: (!is_empty).then(|| Box::pin(call) as WriterCall) }
        }))
    }

    /// If it `leaves_newer`, the call has only the records that have decoded whole.
    pub(super) fn prepare(&self, records: &[&Record], leaves_newer: bool) -> Prepared {
        self.0(records, leaves_newer)
    }
}
