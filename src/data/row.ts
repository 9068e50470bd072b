export interface Row {
  /** `file:line`, or `file: row N`, for messages. */
  place: string;
  fields: Record<string, unknown>;
  /** The row as it was written, if in JSON. Parsing would round a large integer. */
  json?: string;
  /** Cells of a table are all text, and some of that text spells a list or a number. */
  isText?: boolean;
}

/** Past this, a row is most likely a quote or a brace that was never closed. */
export const MAX_ROW_CHARACTERS = 2 ** 26;
