/** Freezes a decoded value with all that it holds, so that one caller cannot change what the next one gets. */
import { isDate, isMap, isSet, isTypedArray } from 'node:util/types';

/**
 * Methods that throw, to put on a Map, a Set or a Date, whose content `Object.freeze` does not protect. They are not
 * enumerable and the prototype stays, so the object remains deeply equal to a plain one.
 */
function refusals(
  { name: kind, prototype }: { name: string; prototype: object },
  names: RegExp,
): PropertyDescriptorMap {
  const methods = Object.getOwnPropertyNames(prototype).filter((name) => names.test(name));
  const refusal = (name: string) => (): never => {
    throw new TypeError(
      `cannot call ${name} on a ${kind} from a view with keepDecoded, which is frozen; change a copy`,
    );
  };
  return Object.fromEntries(methods.map((name) => [name, { value: refusal(name) }]));
}

const MAP_REFUSALS = refusals(Map, /^(set|delete|clear|getOrInsert.*)$/);
const SET_REFUSALS = refusals(Set, /^(add|delete|clear)$/);
const DATE_REFUSALS = refusals(Date, /^set/);

const isObject = (value: unknown): value is object => typeof value === 'object' && value !== null;

/** Freezes any value. The bytes of a typed array cannot be frozen, and stay as they are. */
export function freezeDeeply<T>(value: T): T {
  if (!isObject(value)) return value;
  // A Set's loop also visits what is added during it, and nothing twice. So cycles and deep nesting need no more care.
  const objects = new Set<object>().add(value);
  const visit = (child: unknown): void => {
    if (isObject(child)) objects.add(child);
  };
  for (const object of objects) {
    if (Array.isArray(object)) {
      Object.values(object).forEach(visit);
    } else if (isTypedArray(object)) {
      continue;
    } else {
      // By the descriptors, so that no getter runs.
      for (const name of Reflect.ownKeys(object)) visit(Reflect.getOwnPropertyDescriptor(object, name)?.value);
      if (Object.getPrototypeOf(object) !== Object.prototype) protectContent(object, visit);
    }
    Object.freeze(object);
  }
  return value;
}

function protectContent(object: object, visit: (child: unknown) => void): void {
  const methods = isDate(object) ? DATE_REFUSALS : isMap(object) ? MAP_REFUSALS : isSet(object) && SET_REFUSALS;
  if (!methods) return;
  if (isMap(object)) for (const key of object.keys()) visit(key);
  if (isMap(object) || isSet(object)) for (const item of object.values()) visit(item);
  // The codec may have frozen it already, or may give the same object each time.
  if (Object.isExtensible(object)) Object.defineProperties(object, methods);
}

/** The same, only faster, for a result of `JSON.parse`: a tree of plain objects and arrays. */
export function freezeJson<T>(value: T): T {
  if (!isObject(value)) return value;
  const pending: object[] = [];
  for (let object: object | undefined = value; object !== undefined; object = pending.pop()) {
    if (Array.isArray(object)) {
      for (let i = 0; i < object.length; i++) if (isObject(object[i])) pending.push(object[i]);
    } else {
      for (const name in object) {
        const child = (object as Record<string, unknown>)[name];
        if (isObject(child) && Object.hasOwn(object, name)) pending.push(child);
      }
    }
    Object.freeze(object);
  }
  return value;
}
