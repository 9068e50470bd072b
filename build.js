// Builds dist/: the Node code, the explorer's code with the browser's types, and its other files.
import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';

const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');

rmSync('dist', { recursive: true, force: true });
try {
  for (const project of ['src/ui/page', '.']) {
    // Checking would double the time, and `npm run typecheck` does it.
    execFileSync(process.execPath, [tsc, '--noCheck', '--project', project], { stdio: 'inherit' });
  }
} catch {
  // The compiler has printed its errors.
  process.exit(1);
}
cpSync('src/ui', 'dist/ui', { recursive: true, filter: (path) => !/\.(ts|json)$/.test(path) });
chmodSync('dist/cli/main.js', 0o755);
