// The API's shapes, as far as the dashboard reads them.

interface Caller {
  name: string;
  roles: string[];
}

interface Spot {
  table: string;
  key: string[];
  column?: string | null;
}

interface Stay extends Spot {
  rule: string;
  why: "older" | "kept" | "not_needed";
}

interface Step extends Spot {
  action: "null" | "replace" | "rebuild" | "delete_row" | "redact" | "reassign";
  rows?: number;
  because: (Spot & { rule: string }) | null;
  older?: number;
  stays?: Stay[];
}

interface Deferred extends Spot {
  until: string;
}

interface Obstacles {
  table: string;
  reasons: string[];
  configuration: string[];
}

interface Residue {
  place: string;
  until: string | null;
  because: string;
  declared?: boolean;
}

interface Answer {
  id: string | null;
  state: string;
  reason?: string;
  cost: number | null;
  optimal: boolean | null;
  solver: string | null;
  steps: Step[];
  older: number;
  left_in_place?: string[];
  missing?: Spot[];
  more_targets?: number;
  deferred?: Deferred[];
  obstacles?: Obstacles[];
  warnings?: string[];
  residue?: Residue[];
  follows?: string;
  chain?: (Spot & { rule: string | null })[];
  rehearsed?: boolean;
  digest?: string;
  milliseconds?: Record<string, number>;
  targets: Spot[];
  removed?: Spot[];
  source: string;
  requested_by: string;
  signed_in_as?: string;
  awaiting?: "approval";
  approved_by?: string;
  approved_at?: string;
  created_at: string;
  deadline: string;
  finished_at: string | null;
}

interface Receipt {
  seq: number;
  request_id: string;
  body: string;
  previous: string;
  hash: string;
}

interface ReceiptBody {
  state: string;
  source: string;
  requested_by: string;
  signed_in_as?: string;
  approved_by?: string;
  finished_at: string;
  rules_digest: string;
  purge?: { level: string };
}

type Finding = Spot & { request_id: string };

interface Verification {
  ok: boolean;
  receipts: number;
  pruned: number;
  head: string | null;
  checked: number;
  flaws: string[];
  restored: Finding[];
  new_writes: Finding[];
  unsure: Finding[];
  unchecked: { reason: string; erasures: number }[];
}

interface Member {
  name: string;
  leader: boolean;
  running: boolean;
  ready: boolean;
  index: "missing" | "outdated" | "imprecise" | "current";
  lag: { bytes: number; seconds: number };
  seen_at: string;
}

interface Status {
  version: string;
  state: string;
  ready: boolean;
  database: string;
  source: string;
  positions: { indexed: string };
  lag: { bytes: number; seconds: number };
  slot: { name: string; status: string; retained_bytes: number };
  queue: {
    pending?: number;
    deferred?: number;
    awaiting_approval?: number;
    done?: number;
    blocked?: number;
    failed?: number;
    next_deadline: string | null;
  };
  snapshot: { rows: number; progress: number } | null;
  index_bytes: number;
  purge: { level: string | null; oldest_unpurged: string | null; pending: { reason: string | null } | null };
  members: Member[];
  waiting_for: string | null;
  problems: string[];
}

interface Sample {
  time: number;
  lag_bytes: number;
  changes: number;
  cells_erased: number;
}

interface ColumnName {
  table: string;
  column: string;
}

interface Schema {
  tables: { name: string; key: string[]; columns: { name: string; action: string; cost: number }[] }[];
  rules: {
    name: string;
    head: ColumnName | null;
    tail: ColumnName[];
    derivation: boolean;
    copy: boolean;
    redacts: boolean;
    broken: string | null;
  }[];
}

interface Hold extends Spot {
  id: string;
  scope: string;
  lost_in?: string;
  signed_in_as?: string;
  reason: string;
  created_at: string;
}

interface Outlook {
  truncated: boolean;
  expiries: number;
  rebuilds: number;
  rebuilds_saved: number;
  rounds: { at: string; expiries: number; rebuilds: number; erases: Spot[]; rebuilt: Spot[] }[];
}

type Child = Node | string | null | undefined | false;

/** A page: its content, and how to bring that up to date. */
interface View {
  title: string;
  lead: string;
  content: Child[];
  refresh?: (status: Status) => Promise<void>;
}

interface TraceProgress {
  table: string;
  done: number;
  total: number;
}

interface TracePlace {
  table: string;
  column: string;
  rows: number;
  left: number;
  deferred: number;
  holds: string[];
  suggestion: string | null;
}

interface TraceReport {
  places: TracePlace[];
  unsearched: { table: string; reason: string }[];
  passed_over: { column: string; reason: string }[];
  values: number;
  searched: number;
  blocked: number;
  to_unblock: string[];
}
