// Runs each example of docs/objects.md, and expects what the comments beside its console.log calls say.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { format } from 'node:util';
import { jsonCodec } from 'bigcache';
import { expect, test } from 'vitest';
import { parsePage } from '../../build/scripts/docs/page.js';
import { open } from '../support/caches.js';

const AsyncFunction = (async () => {}).constructor;
const { blocks } = parsePage(readFileSync(new URL('../../docs/objects.md', import.meta.url), 'utf8'));
const examples = blocks.filter(({ language }) => language === 'js');

/** Runs an example, and gives the lines that it prints, and the value of the expression `result` after it. */
async function run(code, cache, result = 'undefined') {
  const lines = [];
  const console = { log: (...parts) => lines.push(format(...parts)) };
  const scope = { cache, jsonCodec, console, require: createRequire(import.meta.url) };
  const body = code.replace(/^import (.*) from (.*);$/gm, 'const $1 = require($2);');
  const value = await new AsyncFunction(...Object.keys(scope), `${body}; return ${result}`)(...Object.values(scope));
  return { lines, value };
}

test.each(examples)('the example at line $line prints what it says', async ({ code }) => {
  const expected = [...code.matchAll(/^console\.log.*; \/\/ (.*)$/gm)].map(([, text]) => text);
  expect(expected).not.toEqual([]);
  expect((await run(code, open())).lines).toEqual(expected);
});

test("the MessagePack recipe reads what another process's Packr wrote, in any shape", async () => {
  const { code } = examples.find((example) => example.code.includes('msgpackr'));
  const cache = open();
  const [writer, reader] = [(await run(code, cache, 'products')).value, (await run(code, cache, 'products')).value];
  const values = [{ id: 1, name: 'a', price: 2 }, { other: { nested: 1 } }, { other: { nested: 2 } }, { more: [] }];
  reader.set('own', { first: 1 });
  writer.setMany(values.map((value, index) => [`${index}`, value]));
  expect(reader.getMany(['3', '2', '1', '0'])).toEqual(values.toReversed());
  expect(cache.getString('product:v1:0')).not.toContain('price');
});
