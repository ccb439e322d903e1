/** Freezes a decoded value with all that it holds, so that one caller cannot change what the next one gets. */
import { isDate, isMap, isSet, isTypedArray } from 'node:util/types';
import { type Codec, jsonCodec, v8Codec } from './codec.js';

/**
 * Methods that throw, to put on a Map, a Set or a Date, whose content `Object.freeze` does not protect. They are not
 * enumerable and the prototype stays, so the object remains deeply equal to a plain one.
 */
function refusals(kind: string, methods: readonly string[]): PropertyDescriptorMap {
  const refusal = (name: string) => (): never => {
    throw new TypeError(`cannot call ${name} on a frozen ${kind} from a view with keepDecoded; change a copy`);
  };
  return Object.fromEntries(methods.map((name) => [name, { value: refusal(name) }]));
}

const NEWER_MAP_METHODS = ['getOrInsert', 'getOrInsertComputed'].filter((name) => name in Map.prototype);
const DATE_FIELDS = ['FullYear', 'Month', 'Date', 'Hours', 'Minutes', 'Seconds', 'Milliseconds'];
const DATE_SETTERS = DATE_FIELDS.flatMap((field) => [`set${field}`, `setUTC${field}`]);

const MAP_REFUSALS = refusals('Map', ['set', 'delete', 'clear', ...NEWER_MAP_METHODS]);
const SET_REFUSALS = refusals('Set', ['add', 'delete', 'clear']);
const DATE_REFUSALS = refusals('Date', ['setTime', 'setYear', ...DATE_SETTERS]);

/** Deeper objects wait for a later round, so that the stack cannot overflow. */
const MOST_DEPTH = 32;

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null;

/**
 * A walk over one value. Remembering each object that it meets would cost as much as the decode, so it assumes that the
 * value is a tree. Once it has gone too deep, or has made more visits than a tree would need, it puts further objects in
 * a Set, to be frozen afterwards. Each comes out of that Set once, so a cycle cannot keep the walk going.
 */
class Walk {
  readonly #isJson: boolean;
  readonly #mayHaveSymbols: boolean;
  #visitsLeft: number;
  postponed: Set<object> | undefined = undefined;

  constructor(codec: Codec<unknown>, visits: number) {
    this.#isJson = codec === jsonCodec;
    this.#mayHaveSymbols = codec !== v8Codec;
    this.#visitsLeft = visits;
  }

  freeze(object: object, depth: number): void {
    if (Array.isArray(object)) {
      // An array that is not from JSON may be sparse, or have other properties.
      const items = this.#isJson ? object : Object.values(object);
      for (let i = 0; i < items.length; i++) this.#visit(items[i], depth);
    } else if (this.#isJson || this.#isPlain(object)) {
      for (const name in object) this.#visit(object[name as keyof object], depth);
    } else if (isTypedArray(object)) {
      return;
    } else {
      this.#visitInstance(object, depth);
    }
    Object.freeze(object);
  }

  /** Whether `for…in` finds all that an object holds. */
  #isPlain(object: object): boolean {
    if (Object.getPrototypeOf(object) !== Object.prototype) return false;
    return !this.#mayHaveSymbols || Object.getOwnPropertySymbols(object).length === 0;
  }

  #visit(child: unknown, depth: number): void {
    if (!isObject(child)) return;
    if (depth < MOST_DEPTH && this.#visitsLeft-- > 0) {
      this.freeze(child, depth + 1);
    } else {
      this.postponed ??= new Set();
      this.postponed.add(child);
    }
  }

  #visitInstance(object: object, depth: number): void {
    // By the descriptors, so that no getter runs.
    for (const name of Reflect.ownKeys(object)) {
      this.#visit(Reflect.getOwnPropertyDescriptor(object, name)?.value, depth);
    }
    const methods = isDate(object) ? DATE_REFUSALS : isMap(object) ? MAP_REFUSALS : isSet(object) && SET_REFUSALS;
    if (!methods) return;
    if (isMap(object)) for (const key of object.keys()) this.#visit(key, depth);
    if (isMap(object) || isSet(object)) for (const item of object.values()) this.#visit(item, depth);
    // It may have been met before, or the codec may have frozen it.
    if (Object.isExtensible(object)) Object.defineProperties(object, methods);
  }
}

/** Freezes what a codec has made of so many bytes. The bytes of a typed array cannot be frozen, and stay as they are. */
export function freezeDeeply(value: unknown, bytes: number, codec: Codec<unknown>): void {
  if (!isObject(value)) return;
  // A tree seldom has more objects than its encoding has bytes.
  const walk = new Walk(codec, bytes);
  walk.freeze(value, 0);
  // A loop over a Set also meets what is added meanwhile.
  if (walk.postponed !== undefined) for (const object of walk.postponed) walk.freeze(object, 0);
}
