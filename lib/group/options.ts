import { checkObject } from '../arguments.js';
import { BigCacheError } from '../errors.js';

/** What an option must be. */
export interface Rule {
  /** Completes "must be …". */
  readonly expected: string;
  readonly required?: boolean;
  accepts(value: unknown): boolean;
}

/** A rule for each option. */
export type Rules<Options> = Readonly<Record<keyof Options, Rule>>;

/** A whole number within bounds. */
export function integer(min: number, max: number): Rule {
  return {
    expected: `an integer from ${min} to ${max}`,
    accepts: (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  };
}

/** A string of a given shape. */
export function matching(pattern: RegExp, expected: string): Rule {
  return { expected, accepts: (value) => typeof value === 'string' && pattern.test(value) };
}

/** Any value of a type. */
export function ofType(type: 'boolean' | 'function' | 'object'): Rule {
  return {
    expected: `${type === 'object' ? 'an' : 'a'} ${type}`,
    accepts: (value) => typeof value === type && value !== null,
  };
}

/** Checks the options of `owner`, and gives those that are not `undefined`. No error quotes a value: it may be secret. */
export function checkOptions<Options extends object>(owner: string, options: Options, rules: Rules<Options>): Options {
  checkObject(`the options of ${owner}`, options);
  const names = Object.keys(rules);
  for (const name of Object.keys(options)) {
    if (names.includes(name)) continue;
    const meant = names.find((known) => known.toLowerCase() === name.toLowerCase());
    const hint = meant === undefined ? `it has ${names.join(', ')}` : `did you mean ${meant}?`;
    throw new BigCacheError('ERR_CONFIG', `${owner} has no option ${name}; ${hint}`);
  }
  const given: Partial<Options> = {};
  for (const name of names as (keyof Options & string)[]) {
    const [value, rule] = [options[name], rules[name]];
    if (value === undefined && !rule.required) continue;
    if (!rule.accepts(value)) throw new BigCacheError('ERR_CONFIG', `${name} of ${owner} must be ${rule.expected}`);
    given[name] = value;
  }
  return given as Options;
}
