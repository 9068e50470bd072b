import { once } from 'node:events';
import type { Command } from 'commander';
import { z } from 'zod';
import { Dropped, readEntries, readOptionsSchema } from '../data/entries.js';
import { scoredLines } from '../data/score-file.js';
import { addFlags } from './flags.js';
import { judgeFlagsSchema, withJudge } from './judge.js';
import { escapeControls, terminalReporter } from './terminal.js';

const flagsSchema = z.object({
  ...judgeFlagsSchema.shape,
  field: z
    .string()
    .min(1)
    .default('reward')
    .meta({ placeholder: 'name', description: 'name of the added field' }),
  ...readOptionsSchema.shape,
});

export function scoreCommand(program: Command): void {
  const command = program
    .command('score')
    .description('print each row of a file as a JSON line, with its reward')
    .argument(
      '<file>',
      'JSON Lines, JSON, Parquet, CSV or TSV, gzipped or not; - is standard input',
    )
    .addHelpText(
      'after',
      '\nExample:\n  tcrm score answers.csv --model ./my-tcrm --column response=answer > scored.jsonl',
    );
  const read = addFlags(command, flagsSchema);

  command.action(async (file: string) => {
    const [flags, reporter, dropped] = [read(), terminalReporter(), new Dropped()];
    let [share, scored, truncated] = [0, 0, 0];
    await withJudge(flags, reporter, async (judge) => {
      const entries = readEntries(file, flags, (reached) => {
        share = reached;
      });
      const scoring = {
        field: flags.field,
        dropped,
        score: judge.score.bind(judge),
        onTruncated: () => truncated++,
        truncate: flags.truncate,
      };
      for await (const line of scoredLines(entries, scoring)) {
        if (!process.stdout.write(escapeControls(line))) await once(process.stdout, 'drain');
        reporter.progress('Scoring', share, 1, `${++scored} rows`);
      }
    });
    for (const note of [
      `Scored ${scored} rows${truncated ? `, ${truncated} of them truncated` : ''}.`,
      ...dropped.notes,
    ])
      reporter.note(note);
  });
}
