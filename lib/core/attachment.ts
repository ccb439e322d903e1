/** What a thread holds of each cache that it is attached to, and how it lets go: by close(), or by forgetting it. */
import { Engine } from './cache/engine.js';
import { sweepOnFakeTimers } from './cache/fake-timers.js';
import type { Connection, Handle, Source } from './cache/handle.js';
import { Store } from './cache/store.js';
import { Sweeper } from './cache/sweeper.js';
import type { AttachOptions, Config } from './config.js';
import { Loads } from './load/loads.js';
import { Changer } from './named/changer.js';
import { Callbacks, reasonsOf } from './removal/callbacks.js';
import { RemoveReason } from './shard/reason.js';
import { Control, WATCHED } from './threads/control.js';
import { PID, Registry } from './threads/registry.js';
import { WeakLink } from './weak-link.js';

/** A thread's slot in a cache. It outlives a forgotten attachment until the collector reports that. */
interface Occupancy {
  readonly threads: Registry;
  readonly attachment: WeakRef<WeakLink<Attachment>>;
}

/** By the cache's id. */
const occupancies = new Map<string, Occupancy>();
const attachmentOf = (id: string): Attachment | undefined => occupancies.get(id)?.attachment.deref()?.target;
const forgotten = new FinalizationRegistry<string>((id) => {
  if (attachmentOf(id) === undefined) leave(id);
});
/** Attachments with callbacks that other threads may rely on. They stay until they are closed, even if forgotten. */
const pinned = new Set<Attachment>();
/** Whatever can reach a store keeps its attachment, and so its slot. */
const byStore = new WeakMap<Store, Attachment>();

function leave(id: string): void {
  occupancies.get(id)?.threads.leave();
  occupancies.delete(id);
}

/** The parts that all of a thread's BigCache objects on one cache share. */
export class Attachment {
  readonly loads: Loads;
  /** For work that no caller asked for. It has the functions of the first who attached. */
  readonly #engine: Engine;
  readonly #sweeper: Sweeper | undefined;
  readonly #stopFakeTimer: (() => void) | undefined;
  readonly #link = WeakLink.to<Attachment>(this);
  readonly #callbacks = new Map<Engine, Callbacks>();
  #sharedHandle: Handle | undefined;
  #changer: Changer | undefined;
  #users = 0;

  private constructor(source: Source, connection: Connection, options: AttachOptions) {
    const { settings, isObserver } = source;
    // An idle pool worker may never get the collector's report on an earlier attachment.
    leave(settings.id);
    const control = new Control(connection.memory.control, settings.frame);
    const threads = new Registry(connection.memory, control.slots);
    let store: Store;
    try {
      store = new Store(source, connection, control, threads);
    } catch (error) {
      threads.leave();
      throw error;
    }
    if (!isObserver) threads.set(PID, process.pid);
    occupancies.set(settings.id, { threads, attachment: this.#link.ref });
    byStore.set(store, this);
    forgotten.register(this, settings.id, this);
    this.#engine = new Engine(store, options);
    this.loads = new Loads(this.#engine);
    this.#sweeper = settings.cleanWindow > 0 ? new Sweeper(this.#engine, settings.cleanWindow) : undefined;
    this.#stopFakeTimer = this.#sweeper && sweepOnFakeTimers(this.#engine, this.#sweeper);
    if (!isObserver) this.workOnChanges();
  }

  /** From now on, this thread does its part when the config of a named cache changes. */
  workOnChanges(): void {
    if (this.#engine.store.connection.named !== undefined) this.#changer ??= new Changer(this.#engine);
  }

  /** Attaches one more user in this thread, with these functions and callbacks. */
  static enter(source: Source, config: Config): [Attachment, Engine] {
    const existing = attachmentOf(source.settings.id);
    if (existing !== undefined) source.discard?.();
    const attachment = existing ?? new Attachment(source, source.connect(), config);
    const { store } = attachment.#engine;
    const engine = new Engine(store, config);
    attachment.#users++;
    if (reasonsOf(config) !== 0) {
      const callbacks = new Callbacks(config, engine.logger);
      attachment.#callbacks.set(engine, callbacks);
      if ((callbacks.reasons & (1 << RemoveReason.Replaced)) !== 0) store.control.raise(WATCHED);
      store.listen().add(callbacks);
    }
    return [attachment, engine];
  }

  get handle(): Handle {
    this.pin();
    this.#sharedHandle ??= this.#engine.store.connection.handle();
    return this.#sharedHandle;
  }

  /** Says that other threads can reach the cache. Nothing tells when the last of them has let go of a handle. */
  pin(): void {
    if (this.#callbacks.size > 0) pinned.add(this);
  }

  /** Closes one user's engine. With the last, the thread lets go of the memory. */
  exit(engine: Engine): void {
    const { store } = this.#engine;
    const callbacks = this.#callbacks.get(engine);
    this.#callbacks.delete(engine);
    if (callbacks !== undefined && store.listener!.remove(callbacks)) store.listener = undefined;
    if (this.#callbacks.size === 0) pinned.delete(this);
    this.loads.close(engine, (closing) => this.#retain(closing));
    this.#release(engine);
  }

  /** Keeps the thread attached for a refresh that outlives the engine which started it. */
  #retain(engine: Engine): [Engine, () => void] {
    const heir = engine.fork();
    this.#users++;
    return [heir, () => this.#release(heir)];
  }

  #release(engine: Engine): void {
    engine.close();
    if (--this.#users > 0) return;
    this.#sweeper?.stop();
    this.#stopFakeTimer?.();
    this.#changer?.stop();
    this.#engine.store.trimming.stop();
    this.#engine.close();
    forgotten.unregister(this);
    leave(engine.id);
    this.#link.release();
  }
}
