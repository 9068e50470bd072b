export type { ScoreRequest, StepsRequest, TrajectoryRequest } from './api/requests.js';
export type { Info, ScoreResponse, StepsResponse, TrajectoryResponse } from './api/responses.js';
export { TcrmError } from './errors.js';
export type { ScorerOptions } from './options.js';
export { Scorer } from './scorer.js';
