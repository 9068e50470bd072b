/** How a tokenizer's vocabulary spells bytes. Offsets and decoding both follow from it. */

export interface Spelling {
  bytesOf(piece: string): Uint8Array;
  sizeOf(piece: string): number;
  /** How a space is written among those bytes. */
  space: string;
}

const isPrintable = (byte: number): boolean =>
  (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);

const BYTES = [...Array(256).keys()];
const UNPRINTABLE = BYTES.filter((byte) => !isPrintable(byte));

/** GPT-2's letter for each byte: itself when printable, else the next one past U+00FF. */
export const BYTE_LETTERS = BYTES.map((byte) =>
  String.fromCharCode(isPrintable(byte) ? byte : 256 + UNPRINTABLE.indexOf(byte)),
);

const BYTE_OF_LETTER = new Map(BYTE_LETTERS.map((letter, byte) => [letter, byte]));

export const BYTE_LEVEL: Spelling = {
  bytesOf: (piece) => Uint8Array.from(piece, (letter) => BYTE_OF_LETTER.get(letter) ?? 0),
  sizeOf: (piece) => piece.length,
  space: ' ',
};

export const SENTENCE_PIECE: Spelling = {
  bytesOf: (piece) =>
    /^<0x[0-9A-F]{2}>$/.test(piece) ? Buffer.from(piece.slice(3, 5), 'hex') : Buffer.from(piece),
  sizeOf: (piece) => SENTENCE_PIECE.bytesOf(piece).length,
  space: '\u2581',
};
