import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import { TOKEN } from '../../http/token.js';
import { messageOf } from '../../internal.js';
import { causeOf } from '../text.js';
import type { Flags } from './flags.js';

const TOKEN_VARIABLE = 'BIGCACHE_TOKEN';

const TOKEN_ASSIGNMENT = /^[ \t]*(?:(?:export|set)[ \t]+)?BIGCACHE_TOKEN[ \t]*=(.*)$/gim;
/** A name in capitals, or one that speaks of a secret, with a value. The `=` that pads Base64 has no value after it. */
const OTHER_ASSIGNMENT = /^(?:export +)?(?:[A-Z][A-Z\d_]*|\w*(?:[Tt]oken|[Ss]ecret|[Pp]assword)) *=[^=\r\n]/m;
const QUOTED_VALUE = /^\s*(["'])(.*?)\1\s*(?:#.*)?$/;
const TRAILING_COMMENT = /\s#.*/;
const VARIABLE_REFERENCE = /^\$\w+$|\$[{(]/;

/** A certificate chain and its key, in PEM. */
export interface TlsFiles {
  readonly cert: string;
  readonly key: string;
}

/** The token from `--token-file`, or else from the environment. An empty one is an error, never an open server. */
export function readToken(flags: Flags): string | undefined {
  const path = flags['token-file'];
  const text = (path === undefined ? process.env[TOKEN_VARIABLE] : readText('token-file', path))?.trim();
  if (text === undefined) return undefined;
  const source = path === undefined ? TOKEN_VARIABLE : `the token in ${path}`;
  const token = assignedToken(text, source) ?? text;
  const [expected, isToken] = TOKEN;
  if (token === '') throw new Error(`${source} is empty; give a token, or leave it out for none`);
  if (!isToken(token)) throw new Error(`${source} must be ${expected}`);
  // Windows' `echo` and Docker's --env-file keep quotes that a shell would drop; the clients' copy may have none.
  if (/^(["']).*\1$/.test(token)) throw new Error(`${source} is in quotes; remove them`);
  return token;
}

/**
 * The token that the text of an env file assigns, or `undefined` if the text is of another kind. `util.parseEnv` is of
 * no use here: it cuts a value at any `#`, which would leave a shorter token than the one that the clients send.
 */
function assignedToken(text: string, source: string): string | undefined {
  // As in a shell, the last assignment counts.
  const value = [...text.matchAll(TOKEN_ASSIGNMENT)].at(-1)?.[1];
  if (value === undefined) {
    if (!OTHER_ASSIGNMENT.test(text)) return undefined;
    throw new Error(`${source} sets another variable; give the token alone, or a line ${TOKEN_VARIABLE}=TOKEN`);
  }
  const [, quote, quoted] = QUOTED_VALUE.exec(value) ?? [];
  const token = quoted ?? value.replace(TRAILING_COMMENT, '').trim();
  // The name of a variable would be a token that anybody can guess.
  if (quote !== "'" && VARIABLE_REFERENCE.test(token)) {
    throw new Error(`${source} refers to a variable, which is not expanded; write the token itself, in single quotes`);
  }
  return token;
}

/** Reads the files of `--tls-cert` and `--tls-key`, and checks that they belong together. */
export function readTls(flags: Flags): TlsFiles | undefined {
  const { 'tls-cert': certPath, 'tls-key': keyPath } = flags;
  if (certPath === undefined || keyPath === undefined) return undefined;
  const files = { cert: readPem('tls-cert', certPath), key: readPem('tls-key', keyPath) };
  try {
    createSecureContext(files);
  } catch (error) {
    throw new Error(`--tls-cert and --tls-key are not a certificate and its unencrypted key: ${messageOf(error)}`);
  }
  return files;
}

function readPem(flag: string, path: string): string {
  const text = readText(flag, path);
  if (!text.includes('-----BEGIN ')) throw new Error(`--${flag} ${path} is not a PEM file`);
  return text;
}

/** Reads UTF-8, or the UTF-16 that PowerShell's `>` writes, and drops a byte-order mark. */
function readText(flag: string, path: string): string {
  try {
    const bytes = readFileSync(path);
    const mark = bytes.toString('hex', 0, 2);
    if (mark === 'feff') bytes.swap16();
    return new TextDecoder(mark === 'feff' || mark === 'fffe' ? 'utf-16le' : 'utf-8').decode(bytes);
  } catch (error) {
    throw new Error(`cannot read --${flag} ${path}: ${causeOf(error)}`);
  }
}
