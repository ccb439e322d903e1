// Records every store that the library makes to a cache's shared memory, so that any part of them can be replayed.
// Importing it wraps the typed arrays and Atomics of the whole thread.
import { BigCache } from 'bigcache';

const Words = Int32Array;
/** The buffers whose views report their stores, each with its place in the handle. */
const watched = new WeakMap();
const unwrapped = new WeakMap();
let recording;
let attachments = 0;

const buffersOf = ({ control, buffers }) => [control, ...buffers];
const wordsOf = (buffer) => new Words(buffer, 0, buffer.byteLength / 4);
const bytesOf = (words) => Buffer.from(words.buffer, 0, words.byteLength);

/** A private copy of all of a cache's memory. */
export const imageOf = (handle) => buffersOf(handle).map((buffer) => wordsOf(buffer).slice());

/** Follows the memory of one cache. A store is `{ changes, stack }`, and only an Atomics call has a stack. */
class Recording {
  stores = [];

  constructor(handle) {
    this.buffers = buffersOf(handle);
    this.known = imageOf(handle);
  }

  /** The words of a buffer that are not as last seen, each as `[buffer, index, value]`. */
  changesIn(buffer, from = 0, to = Infinity) {
    const words = wordsOf(this.buffers[buffer]);
    if (words.length > this.known[buffer].length) {
      const longer = new Words(words.length);
      longer.set(this.known[buffer]);
      this.known[buffer] = longer;
    }
    const known = this.known[buffer];
    const changes = [];
    if (to === Infinity && bytesOf(words).equals(bytesOf(known))) return changes;
    for (let index = from; index < Math.min(to, words.length); index++) {
      if (words[index] !== known[index]) changes.push([buffer, index, words[index]]);
      known[index] = words[index];
    }
    return changes;
  }

  /** Takes what `fill`, `set` and the like have written for one store a word. */
  noteCopies() {
    for (const buffer of this.buffers.keys()) {
      for (const change of this.changesIn(buffer)) this.stores.push({ changes: [change] });
    }
  }

  /** Runs a function that may store one element of a view. */
  note(view, index, store, stack) {
    this.noteCopies();
    const result = store();
    const start = (view.byteOffset + index * view.BYTES_PER_ELEMENT) / 4;
    const buffer = watched.get(view.buffer);
    const changes = buffer === undefined ? [] : this.changesIn(buffer, start, start + view.BYTES_PER_ELEMENT / 4);
    if (changes.length > 0 || stack) this.stores.push({ changes, stack });
    return result;
  }
}

/** The names of the functions that led to an Atomics call, innermost first. */
const callers = () =>
  [...new Error().stack.matchAll(/at (\S+) \(/g)]
    .slice(2)
    .map(([, name]) => name)
    .join(' ') || '?';

function wrap(view) {
  if (!watched.has(view.buffer)) return view;
  const wrapper = new Proxy(view, {
    get(_, key) {
      if (key === 'subarray') return (...range) => wrap(view.subarray(...range));
      return typeof view[key] === 'function' ? view[key].bind(view) : view[key];
    },
    set(_, key, value) {
      const store = () => Reflect.set(view, key, value);
      return recording ? recording.note(view, Number(key), store) : store();
    },
  });
  unwrapped.set(wrapper, view);
  return wrapper;
}

for (const name of ['Int32Array', 'Float64Array']) {
  globalThis[name] = new Proxy(globalThis[name], { construct: (View, args) => wrap(new View(...args)) });
}

for (const name of ['load', 'store', 'add', 'and', 'or', 'exchange', 'compareExchange', 'notify', 'waitAsync']) {
  const original = Atomics[name];
  Atomics[name] = (given, index, a, b) => {
    const view = unwrapped.get(given) ?? given;
    if (!recording) return original(view, index, a, b);
    return recording.note(view, index, () => original(view, index, a, b), callers());
  };
}

// All who attach do so in this thread, so no wait could be ended by another.
Atomics.wait = () => 'timed-out';
Error.stackTraceLimit = 24;

/** Attaches as another thread would, with a slot and views of its own. Only with `isWatched` can it be recorded. */
export function attachApart(handle, options, isWatched = false) {
  const own = isWatched ? structuredClone(handle) : handle;
  if (isWatched) for (const [index, buffer] of buffersOf(own).entries()) watched.set(buffer, index);
  // A thread tells caches apart by their ids, of which the memory holds only the start.
  const id = `${handle.settings.id}:${attachments++}`;
  return BigCache.attach({ ...own, settings: { ...own.settings, id } }, options);
}

/** The stores that `act` makes through watched attachments. */
export function recordStores(handle, act) {
  recording = new Recording(handle);
  try {
    act();
    recording.noteCopies();
    return recording.stores;
  } finally {
    recording = undefined;
  }
}

/** Memory of its own, with the layout of a cache, in which images are tried out. */
export class Replica {
  constructor(handle) {
    const buffers = handle.buffers.map(({ maxByteLength }) => new SharedArrayBuffer(0, { maxByteLength }));
    this.handle = { ...handle, control: new SharedArrayBuffer(handle.control.byteLength), buffers };
  }

  /** Makes each buffer at least as long as that of another handle. */
  growTo(handle) {
    this.handle.buffers.forEach((buffer, i) => {
      buffer.grow(Math.max(buffer.byteLength, handle.buffers[i].byteLength));
    });
  }

  load(image) {
    buffersOf(this.handle).forEach((buffer, i) => {
      wordsOf(buffer).fill(0, image[i].length).set(image[i]);
    });
  }

  replay(stores) {
    const views = buffersOf(this.handle).map(wordsOf);
    for (const { changes } of stores) for (const [buffer, index, value] of changes) views[buffer][index] = value;
  }

  /** Frees the lock of every slot but one, as the death of their threads would. */
  endThreads(sparedSlot = 0) {
    const { control, settings } = this.handle;
    const locks = new BigInt64Array(control, control.byteLength - 8 * settings.frame.slots);
    locks.fill(0n, 0, sparedSlot).fill(0n, sparedSlot + 1);
  }
}
