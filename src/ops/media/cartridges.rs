//! `media inventory`, `media label` and `drive test`: the commands that handle single cartridges.

use serde::Serialize;

pub use crate::media::Check;

use crate::config::Pool;
use crate::ops::gate::{Gate, Purpose};
use crate::ops::list::MediumReport;
use crate::ops::{Workspace, list};

use crate::error::{Error, Result};
use crate::media;
use crate::media::{Backend, Cartridge, Device, Identity, Pools, Tape, TapePool};
use crate::model::{EventKind, Label, Location, Medium, Monitor, SetId, words};

/// Asks whether something may be destroyed, in the given words.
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
    /// What was found on one that the catalog does not know, if it was read.
    pub contents: Option<String>,
}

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

/// By barcode. With `read`, and always with no changer, unknown cartridges are loaded to see what they are.
pub fn inventory(workspace: &Workspace, pool: Option<&str>, read: bool, monitor: &dyn Monitor) -> Result<Vec<Slot>> {
    let first = workspace.config.tape_pools().next().map(|(pool, _)| pool.name.as_str());
    let (pool, store) = (tape_pool(workspace, pool.or(first))?, workspace.store("an inventory", monitor));
    let (found, known, mut sets) = (pool.inventory()?, workspace.catalog.media()?, workspace.catalog.sets_by_medium()?);
    let vacant = |slot: Option<u32>, drive: Option<u32>, state: &str| {
        let (barcode, label, pool, full, sets, contents) = Default::default();
        Slot { slot, drive, barcode, state: state.to_owned(), label, pool, full, sets, contents }
    };
    let is_out = |slot: &&u32| found.cartridges.iter().all(|cartridge| cartridge.slot != Some(**slot));
    let mut slots: Vec<Slot> =
        found.empty_slots.iter().filter(is_out).map(|slot| vacant(Some(*slot), None, "empty")).collect();
    for cartridge in &found.cartridges {
        let state = if cartridge.is_for_cleaning() { "cleaning" } else { "unknown" };
        let mut slot = Slot { barcode: cartridge.barcode.clone(), ..vacant(cartridge.slot, cartridge.drive, state) };
        let mut medium = known.iter().find(|medium| medium.has_barcode_of(cartridge)).cloned();
        if medium.is_none() && !cartridge.is_for_cleaning() && (read || pool.settings.changer.is_none()) {
            let identity = media::identify(&mut mount(&store, pool, cartridge, false, monitor)?)?;
            if let Identity::Ours { label, .. } = &identity {
                let seen = workspace
                    .catalog
                    .medium_of(label)?
                    .map(|old| Medium { barcode: cartridge.barcode.clone().or(old.barcode.clone()), ..old });
                medium = seen.map(|medium| workspace.catalog.put_medium(medium)).transpose()?;
            }
            slot.contents = medium.is_none().then(|| identity.to_string());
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
    store: &Pools,
    pool: TapePool,
    cartridge: &Cartridge,
    for_writing: bool,
    monitor: &dyn Monitor,
) -> Result<Tape> {
    store.take_drive(pool)?;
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

/// The one in `slot`, or with `barcode`, or else in the drive.
fn scratch(
    workspace: &Workspace,
    store: &Pools,
    pool: TapePool,
    slot: Option<u32>,
    barcode: Option<&str>,
    monitor: &dyn Monitor,
) -> Result<Scratch> {
    store.take_drive(pool)?;
    let all = pool.cartridges()?;
    let cartridge = match slot {
        Some(_) => all.iter().find(|cartridge| cartridge.slot == slot),
        None => (all.iter().find(|cartridge| barcode.is_some() && cartridge.barcode.as_deref() == barcode))
            .or(all.iter().find(|cartridge| pool.is_in_drive(cartridge))),
    };
    let cartridge = cartridge.cloned().ok_or_else(|| {
        let place = slot.map_or_else(|| pool.settings.drive.display().to_string(), |slot| format!("slot {slot}"));
        Error::failed(format!("there is no data cartridge in {place}"))
            .hint("Load one, or with a changer name its --slot.")
    })?;
    let mut tape = mount(store, pool, &cartridge, true, monitor)?;
    let identity = media::identify(&mut tape)?;
    let known = match &identity {
        Identity::Ours { label, .. } => workspace.catalog.medium_of(label)?,
        _ => workspace.catalog.media()?.into_iter().find(|medium| medium.has_barcode_of(&cartridge)),
    };
    if let Identity::Ours { label, .. } = &identity {
        workspace.check_not_held(label)?;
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
    if let Some(name) = request.name.filter(|name| !crate::config::is_name(name)) {
        return Err(Error::usage(format!("`{name}` cannot be a label")).hint(crate::config::NAME_RULE));
    }
    let (pool, store) = (tape_pool(workspace, request.pool)?, workspace.store("labelling", monitor));
    let Scratch { cartridge, mut tape, identity, known } =
        scratch(workspace, &store, pool, request.slot, request.name, monitor)?;
    let name = request.name.map(str::to_owned).or(cartridge.barcode.clone());
    let name = name.ok_or_else(|| {
        Error::usage("the cartridge has no barcode to be named by").hint("Give a name: lastset media label NAME")
    })?;
    if workspace.catalog.medium(&name)?.is_some_and(|other| known.as_ref().is_none_or(|own| own.id != other.id)) {
        return Err(Error::failed(format!("another medium is labelled {name} already")).hint("Choose another name."));
    }
    let holds_only_a_label = known.is_some()
        && matches!(identity, Identity::Ours { .. })
        && tape.seek_end()? <= known.as_ref().map_or(0, |own| own.known_end).max(2);
    if identity != Identity::Blank && !holds_only_a_label {
        let finding = format!("{} {identity}", cartridge.title());
        if !request.overwrite {
            return Err(Error::failed(finding)
                .hint("`lastset ls` or `lastset media scan` shows what is on it. To destroy that, add --overwrite."));
        }
        confirm(&format!("{finding}. Destroy that?"))?;
    }
    if let Some(old) = &known {
        let mut gate = Gate::new(workspace, &store, Purpose::Reuse { overwrite: request.overwrite }, monitor);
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

/// The caller has taken whatever the catalog knew of the cartridge through the gate.
pub fn relabel(
    workspace: &Workspace,
    pool: TapePool,
    mut tape: Tape,
    name: String,
    barcode: Option<String>,
) -> Result<Medium> {
    let label = Label::new(name, pool.name, pool.settings.block_size);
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
    let (pool, store) = (tape_pool(workspace, pool)?, workspace.store("a drive test", monitor));
    let Scratch { cartridge, mut tape, identity, known } = scratch(workspace, &store, pool, slot, None, monitor)?;
    if identity != Identity::Blank && known.is_none() {
        return Err(Error::failed(format!("{} {identity}", cartridge.title()))
            .hint("Take a blank cartridge, or give this one up with `lastset media label --overwrite` first."));
    }
    confirm(&format!("{} {identity}. Write test data to it, and then erase it?", cartridge.title()))?;
    if let Some(old) = &known {
        let mut gate = Gate::new(workspace, &store, Purpose::Reuse { overwrite: false }, monitor);
        gate.release(old, &mut tape, &identity).map_err(|refusal| refusal.into_error(old))?;
    }
    media::test_drive(&mut tape, pool.settings.block_size as usize, fill, monitor)
}
