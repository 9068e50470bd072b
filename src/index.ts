export type {
  ScoreRequest,
  StepsRequest,
  TrajectoryRequest,
  ValuesRequest,
} from './api/requests.js';
export type {
  Info,
  ScoreResponse,
  StepsResponse,
  TrajectoryResponse,
  ValuesResponse,
} from './api/responses.js';
export { Client, type ClientOptions } from './client.js';
export type { CallOptions } from './engine/events.js';
export { TcrmError } from './errors.js';
export type { ScorerOptions } from './options.js';
export { Scorer } from './scorer.js';
