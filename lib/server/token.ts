import { TOKEN } from '../http/token.js';
import { BigCacheError } from '../index.js';

/** Refuses a token that no client could send in a header. `source` names it; the token itself is never shown. */
export function checkToken(token: string, source: string): void {
  if (token === '') throw new BigCacheError('ERR_CONFIG', `${source} is empty; give a token, or leave it out for none`);
  const [expected, isToken] = TOKEN;
  if (!isToken(token)) throw new BigCacheError('ERR_CONFIG', `${source} must be ${expected}`);
}
