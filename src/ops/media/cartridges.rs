//! `media inventory`, `media label` and `drive test`: the commands that handle single cartridges.

use serde::Serialize;
use tracing::{debug, debug_span};

use crate::config::{NAME_RULE, Pool, is_name};
use crate::error::{Error, Result};
pub use crate::media::Check;
use crate::media::{self, Backend, Cartridge, Device, Identity, Pools, Tape, TapePool};
use crate::model::{EventKind, Label, Location, Medium, Monitor, SetId, words};
use crate::ops::Workspace;
use crate::ops::gate::{Gate, Purpose};
use crate::ops::hold;
use crate::ops::list::{self, MediumReport};

/// Asks the operator the given question before something is destroyed. An error means no.
pub type Confirm<'a> = &'a dyn Fn(&str) -> Result<()>;

#[derive(Serialize)]
pub struct Slot {
    pub slot: Option<u32>,
    pub drive: Option<u32>,
    pub barcode: Option<String>,
    /// `empty`, `cleaning`, `unknown`, or the state of the medium.
    pub state: String,
    pub label: Option<String>,
    pub pool: Option<String>,
    pub full: bool,
    pub sets: Vec<SetId>,
    /// What a cartridge holds that the catalog does not know, if it was read.
    pub contents: Option<String>,
}

impl Slot {
    /// A slot with no known medium in it.
    fn new(slot: Option<u32>, drive: Option<u32>, state: &str) -> Self {
        Self {
            slot,
            drive,
            barcode: None,
            state: state.to_owned(),
            label: None,
            pool: None,
            full: false,
            sets: Vec::new(),
            contents: None,
        }
    }
}

/// The named pool, or else the only tape pool.
fn tape_pool<'a>(workspace: &'a Workspace, name: Option<&str>) -> Result<TapePool<'a>> {
    let config = &workspace.config;
    let on_tape: Vec<&Pool> = config.tape_pools().map(|(pool, _)| pool).collect();
    let pool = match (name, &on_tape[..]) {
        (None, [only]) => *only,
        (None, []) => return Err(Error::usage("there is no tape pool").hint("Add one: lastset init --tape /dev/nst0")),
        _ => config.choose_pool(name)?,
    };
    match Backend::of(config, pool) {
        Backend::Tape(pool) => Ok(pool),
        Backend::Files(_) => Err(Error::usage(format!("pool `{}` is not on tape, and this is for tapes", pool.name))
            .hint("Name a tape pool.")),
    }
}

/// Lists the cartridges of a library, which are recognized by barcode. With `read`, and always when there is no
/// changer, unknown cartridges are loaded to see what they are.
pub fn inventory(workspace: &Workspace, pool: Option<&str>, read: bool, monitor: &dyn Monitor) -> Result<Vec<Slot>> {
    let first = workspace.config.tape_pools().next().map(|(pool, _)| pool.name.as_str());
    let pool = tape_pool(workspace, pool.or(first))?;
    let pools = workspace.pools("an inventory", monitor);
    let library = pool.inventory()?;
    let known = workspace.catalog.media()?;
    let mut sets = workspace.catalog.sets_by_medium()?;
    let mut slots = Vec::new();
    for &number in &library.empty_slots {
        // A cartridge in a drive is listed under the slot that it came from.
        if library.cartridges.iter().all(|cartridge| cartridge.slot != Some(number)) {
            slots.push(Slot::new(Some(number), None, "empty"));
        }
    }
    for cartridge in &library.cartridges {
        let state = if cartridge.is_for_cleaning() { "cleaning" } else { "unknown" };
        let mut slot = Slot { barcode: cartridge.barcode.clone(), ..Slot::new(cartridge.slot, cartridge.drive, state) };
        let mut medium = known.iter().find(|medium| medium.has_barcode_of(cartridge)).cloned();
        if medium.is_none() && !cartridge.is_for_cleaning() && (read || pool.settings.changer.is_none()) {
            let identity = media::identify(&mut mount(&pools, pool, cartridge, false, monitor)?)?;
            if let Identity::Ours { label, .. } = &identity
                && let Some(recorded) = workspace.catalog.medium_of(label)?
            {
                let barcode = cartridge.barcode.clone().or(recorded.barcode.clone());
                medium = Some(workspace.catalog.put_medium(Medium { barcode, ..recorded })?);
            } else {
                slot.contents = Some(identity.to_string());
            }
        }
        if let Some(medium) = medium {
            slot.state = medium.state().to_string();
            slot.full = medium.is_full;
            slot.sets = sets.remove(&medium.id).unwrap_or_default();
            slot.label = Some(medium.label.name);
            slot.pool = Some(medium.label.pool);
        }
        slots.push(slot);
    }
    slots.sort_by_key(|slot| slot.slot);
    Ok(slots)
}

fn mount(
    pools: &Pools,
    pool: TapePool,
    cartridge: &Cartridge,
    for_writing: bool,
    monitor: &dyn Monitor,
) -> Result<Tape> {
    pools.take_drive(pool)?;
    let mut tape = pool.mount(cartridge, for_writing, pool.settings.block_size as usize, monitor)?;
    if for_writing && tape.status().write_protected {
        return Err(
            Error::failed(format!("{} is write-protected", cartridge.title())).hint("Slide its tab, or take another.")
        );
    }
    Ok(tape)
}

/// A cartridge that is about to be overwritten.
struct Scratch {
    cartridge: Cartridge,
    tape: Tape,
    identity: Identity,
    known: Option<Medium>,
}

/// Loads the cartridge in `slot`, or the one with `barcode`, or else the one in the drive. Refuses it if it is held or
/// has sets that have not expired.
fn load_scratch(
    workspace: &Workspace,
    pools: &Pools,
    pool: TapePool,
    slot: Option<u32>,
    barcode: Option<&str>,
    monitor: &dyn Monitor,
) -> Result<Scratch> {
    pools.take_drive(pool)?;
    let cartridges = pool.cartridges()?;
    let chosen = if slot.is_some() {
        cartridges.iter().find(|cartridge| cartridge.slot == slot)
    } else {
        let by_barcode =
            cartridges.iter().find(|cartridge| barcode.is_some() && cartridge.barcode.as_deref() == barcode);
        let in_drive = cartridges.iter().find(|cartridge| pool.is_in_drive(cartridge));
        by_barcode.or(in_drive)
    };
    let Some(cartridge) = chosen.cloned() else {
        let place = match slot {
            Some(slot) => format!("slot {slot}"),
            None => pool.settings.drive.display().to_string(),
        };
        return Err(Error::failed(format!("there is no data cartridge in {place}"))
            .hint("Load one, or with a changer name its --slot."));
    };
    let mut tape = mount(pools, pool, &cartridge, true, monitor)?;
    let identity = media::identify(&mut tape)?;
    let known = match &identity {
        Identity::Ours { label, .. } => workspace.catalog.medium_of(label)?,
        _ => workspace.catalog.media()?.into_iter().find(|medium| medium.has_barcode_of(&cartridge)),
    };
    if let Identity::Ours { label, .. } = &identity {
        hold::check_not_held(workspace, label)?;
    }
    if let Some(medium) = &known {
        // The gate would say so too, but only after the operator has been asked.
        if !workspace.catalog.sets_on(medium.id)?.is_empty() {
            let name = &medium.label.name;
            return Err(Error::failed(format!(
                "{} is {name}, which holds sets that have not expired",
                cartridge.title()
            ))
            .hint(format!("To give them up: lastset media erase {}", words::shell(name))));
        }
    }
    Ok(Scratch { cartridge, tape, identity, known })
}

pub struct LabelRequest<'a> {
    pub pool: Option<&'a str>,
    pub name: Option<&'a str>,
    pub slot: Option<u32>,
    pub overwrite: bool,
}

pub fn label(
    workspace: &Workspace,
    request: &LabelRequest,
    confirm: Confirm,
    monitor: &dyn Monitor,
) -> Result<MediumReport> {
    if let Some(name) = request.name.filter(|name| !is_name(name)) {
        return Err(Error::usage(format!("`{name}` cannot be a label")).hint(NAME_RULE));
    }
    let pool = tape_pool(workspace, request.pool)?;
    let pools = workspace.pools("labelling", monitor);
    let Scratch { cartridge, mut tape, identity, known } =
        load_scratch(workspace, &pools, pool, request.slot, request.name, monitor)?;
    let name = request.name.map(str::to_owned).or(cartridge.barcode.clone());
    let name = name.ok_or_else(|| {
        Error::usage("the cartridge has no barcode to be named by").hint("Give a name: lastset media label NAME")
    })?;
    if workspace.catalog.medium(&name)?.is_some_and(|other| known.as_ref().is_none_or(|known| known.id != other.id)) {
        return Err(Error::failed(format!("another medium is labelled {name} already")).hint("Choose another name."));
    }
    let holds_only_a_label = match (&known, &identity) {
        // The label and its filemark take two blocks.
        (Some(medium), Identity::Ours { .. }) => tape.seek_end()? <= medium.known_end.max(2),
        _ => false,
    };
    if identity != Identity::Blank && !holds_only_a_label {
        let finding = format!("{} {identity}", cartridge.title());
        if !request.overwrite {
            return Err(Error::failed(finding)
                .hint("`lastset ls` or `lastset media scan` shows what is on it. To destroy that, add --overwrite."));
        }
        confirm(&format!("{finding}. Destroy that?"))?;
    }
    if let Some(old) = &known {
        let mut gate = Gate::new(workspace, &pools, Purpose::Reuse { overwrite: request.overwrite }, monitor);
        gate.release(old, &mut tape, &identity).map_err(|refusal| refusal.into_error(old))?;
    }
    let medium = relabel(workspace, pool, tape, name, cartridge.barcode)?;
    workspace.event(
        EventKind::MediumLabelled,
        None,
        None,
        format!("a cartridge is now {} of pool {}", medium.label.name, pool.name),
    );
    Ok(list::describe(workspace, Vec::new(), medium))
}

/// Writes a new label over a cartridge. If the catalog knew the cartridge, the caller has released it through the gate.
pub fn relabel(
    workspace: &Workspace,
    pool: TapePool,
    mut tape: Tape,
    name: String,
    barcode: Option<String>,
) -> Result<Medium> {
    let label = Label::new(name, pool.name, pool.settings.block_size);
    debug!(medium = %label.name, pool = pool.name, "writing a new label");
    tape.start_afresh(label.block_size as usize)?;
    media::write_label(Box::new(tape), &label)?.finish()?;
    workspace.catalog.put_medium(Medium::new(label, Location::Cartridge, barcode))
}

pub fn test_drive(
    workspace: &Workspace,
    pool: Option<&str>,
    slot: Option<u32>,
    fill: bool,
    confirm: Confirm,
    monitor: &dyn Monitor,
) -> Result<Vec<Check>> {
    let pool = tape_pool(workspace, pool)?;
    let pools = workspace.pools("a drive test", monitor);
    let Scratch { cartridge, mut tape, identity, known } = load_scratch(workspace, &pools, pool, slot, None, monitor)?;
    if identity != Identity::Blank && known.is_none() {
        return Err(Error::failed(format!("{} {identity}", cartridge.title()))
            .hint("Take a blank cartridge, or give this one up with `lastset media label --overwrite` first."));
    }
    confirm(&format!("{} {identity}. Write test data to it, and then erase it?", cartridge.title()))?;
    if let Some(old) = &known {
        let mut gate = Gate::new(workspace, &pools, Purpose::Reuse { overwrite: false }, monitor);
        gate.release(old, &mut tape, &identity).map_err(|refusal| refusal.into_error(old))?;
    }
    let _span = debug_span!("test_drive", pool = pool.name, fill).entered();
    media::test_drive(&mut tape, pool.settings.block_size as usize, fill, monitor)
}
