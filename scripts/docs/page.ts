/** A fenced block of code. */
export interface Block {
  readonly language: string;
  /** The line of the page that holds the opening fence, counted from 1. */
  readonly line: number;
  readonly code: string;
}

/** A Markdown page, split into code and prose. */
export interface Page {
  readonly blocks: readonly Block[];
  /** The page's lines, with those of the blocks left empty. */
  readonly prose: readonly string[];
}

const BLOCK = /^( *)(`{3,})(\w*).*\n([\s\S]*?)^\1\2$/gm;

const lineBreaksOf = (text: string): string => text.replace(/[^\n]/g, '');

/** Splits the text of a page. */
export function parsePage(source: string): Page {
  const text = source.replaceAll('\r\n', '\n');
  const blocks = [...text.matchAll(BLOCK)].map(({ index, 3: language, 4: code }) => ({
    language: language!,
    line: lineBreaksOf(text.slice(0, index)).length + 1,
    code: code!,
  }));
  return { blocks, prose: text.replace(BLOCK, lineBreaksOf).split('\n') };
}
