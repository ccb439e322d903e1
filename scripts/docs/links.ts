import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Page } from './page.js';

/** A link that has no scheme: its path, and its anchor. */
const LOCAL_LINK = /\]\((?![a-z]+:)([^)#\s]*)(?:#([^)\s]*))?\)/g;

/** The anchors that GitHub gives to a page's headings. */
function anchorsOf({ prose }: Page): string[] {
  return prose
    .flatMap((line) => /^#+ (.*)/.exec(line)?.[1] ?? [])
    .map((heading) =>
      heading
        .toLowerCase()
        .replace(/[^\p{L}\p{N} _-]/gu, '')
        .replaceAll(' ', '-'),
    );
}

/** The links to a file or a heading that is not there. `pages` are keyed by their absolute paths. */
export function brokenLinks(pages: ReadonlyMap<string, Page>): string[] {
  const problems: string[] = [];
  for (const [path, { prose }] of pages) {
    for (const [index, line] of prose.entries()) {
      for (const [, file, anchor] of line.replace(/`[^`]*`/g, '').matchAll(LOCAL_LINK)) {
        const target = file ? resolve(dirname(path), file) : path;
        const page = pages.get(target);
        if (!existsSync(target)) problems.push(`${path}:${index + 1}: There is no file ${file}`);
        else if (anchor && page && !anchorsOf(page).includes(anchor)) {
          problems.push(`${path}:${index + 1}: There is no heading ${file}#${anchor}`);
        }
      }
    }
  }
  return problems;
}
