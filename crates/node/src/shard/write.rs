//! Writing records into a draft, and sealing it.
//!
//! A seal has two steps. The first writes the last records and syncs the file, beside other work. The second
//! names the file, enters it in the catalog and adds it to a leaf of the IBLT tree, as an exclusive operation.

use std::sync::Arc;

use actix::{Context, Handler, Message};
use bytes::Bytes;
use surety_proof::PublicKey;
use surety_protocol::peer::PartitionId;
use surety_protocol::{Code, Role};
use surety_sketch::BatchId;
use surety_store::{Partition, Sketching, StoreError, TableQuota, Upload};

use super::actor::ShardActor;
use super::drafts::DraftFile;
use super::queue::Mode;
use crate::actor::Responder;
use crate::data_folder::space::Space;
use crate::error::{Outcome, refuse};

/// Records for a batch. It can be repeated without harm.
pub(crate) struct Write {
    pub batch: BatchId,
    pub records: Bytes,
    /// Then makes the batch durable, with this many blocks.
    pub seal: Option<u32>,
    pub sketching: Sketching,
    /// Whose draft it is.
    pub opener: (PublicKey, Role),
    /// Whether it may use the room that is kept for freeing space.
    pub is_upkeep: bool,
}

/// The answer is the batch's size, if the write has sealed it.
#[derive(Message)]
#[rtype(result = "()")]
pub(super) struct WriteMessage {
    pub id: PartitionId,
    pub write: Write,
    pub responder: Responder<Option<u64>>,
}

struct Seal {
    batch: BatchId,
    blocks: u32,
    sketching: Sketching,
}

enum Written {
    /// The records are in this draft.
    Draft(Arc<Upload>),
    /// The batch has been sealed before, and these records came again.
    Repeated(Bytes),
}

fn write_records(
    partition: &Arc<Partition>,
    draft: &DraftFile,
    space: &Space,
    tables: TableQuota,
    write: Write,
) -> Result<Written, StoreError> {
    let upload = match &mut *draft.lock() {
        Some(upload) => Arc::clone(upload),
        empty => match Upload::begin(Arc::clone(partition), write.batch, tables) {
            Err(StoreError::BatchTaken(_)) => return Ok(Written::Repeated(write.records)),
            begun => Arc::clone(empty.insert(Arc::new(begun?))),
        },
    };
    if !write.is_upkeep {
        space.admit(write.records.len() as u64)?;
    }
    upload.write(&write.records, space.reserve_bytes(partition.params(), write.is_upkeep))?;
    if write.seal.is_some() {
        upload.close()?;
    }
    Ok(Written::Draft(upload))
}

impl Handler<WriteMessage> for ShardActor {
    type Result = ();

    fn handle(&mut self, message: WriteMessage, _: &mut Context<Self>) {
        self.write(message);
    }
}

impl ShardActor {
    fn write(&mut self, message: WriteMessage) {
        let Write { batch, seal, sketching, opener: (opener, role), .. } = message.write;
        let drafts = &mut self.state(message.id).drafts;
        let Some(draft) = drafts.open(batch, opener, role) else {
            return message.responder.send(refuse(
                Code::Unavailable,
                "this key or tenant has too many uploads under way; try again when some have ended",
            ));
        };
        // A client that has failed over may send the seal again while the first is still at work.
        let ready = if seal.is_some() { drafts.begin_seal(batch, message) } else { Some(message) };
        let Some(WriteMessage { id, write, responder }) = ready else { return };

        let space = Arc::clone(&self.space);
        let tables = self.workers.tables.clone();
        let work = move |partition: &Arc<Partition>| {
            Ok((write_records(partition, &draft, &space, tables, write)?, draft))
        };
        self.submit(id, Mode::Shared, responder, work, move |actor, written, responder| {
            match (written, seal) {
                (Ok((Written::Draft(_), _)), None) => responder.send(Ok(None)),
                (Ok((Written::Repeated(_), _)), None) => {
                    responder.send(Err(StoreError::Incomplete(batch).into()))
                }
                (Err(fault), None) => responder.send(Err(fault)),
                (Ok((written, draft)), Some(blocks)) => {
                    actor.seal(id, Seal { batch, blocks, sketching }, written, draft, responder)
                }
                (Err(fault), Some(_)) => actor.end_seal(id, batch, Err(fault), responder),
            }
        });
    }

    fn seal(
        &mut self,
        id: PartitionId,
        Seal { batch, blocks, sketching }: Seal,
        written: Written,
        draft: DraftFile,
        responder: Responder<Option<u64>>,
    ) {
        let work = move |partition: &Arc<Partition>| {
            draft.lock().take();
            match written {
                Written::Draft(upload) => upload.seal(blocks, sketching)?,
                Written::Repeated(records) => partition.confirm_seal(batch, blocks, &records)?,
            }
            Ok(Some(partition.bytes_of(&batch.whole().into())))
        };
        self.submit(id, Mode::Exclusive, responder, work, move |actor, sealed, responder| {
            if sketching == Sketching::Later {
                actor.settle_later(id);
            }
            let state = actor.state(id);
            state.note_change();
            // The worker has taken its file, unless the seal never began.
            let unused = state.drafts.remove(batch).filter(|_| sealed.is_err());
            actor.discard_drafts(Vec::from_iter(unused), || {});
            actor.end_seal(id, batch, sealed, responder);
        });
    }

    fn end_seal(
        &mut self,
        id: PartitionId,
        batch: BatchId,
        outcome: Outcome<Option<u64>>,
        responder: Responder<Option<u64>>,
    ) {
        responder.send(outcome);
        for repeat in self.state(id).drafts.end_seal(batch) {
            self.write(repeat);
        }
    }
}
