"""The keys that the broker trusts, and the register of agents, in one SQLite file.

An operator key signs three accounts: NATS's system account, a lobby to enrol in, and Tertia's. An account's
key signs its users. The broker checks those signatures itself, so an enrolled agent reconnects to any node
without our help.
"""

import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from tertia_shared.core.errors import InputError
from tertia_shared.core.sqlite import Database, Layout
from tertia_shared.core.suggestions import closest
from tertia_shared.protocol.subjects import Role
from tertia_shared.transport.auth import permissions
from tertia_shared.transport.auth.enrolment import Application, Decision
from tertia_shared.transport.auth.identity import access_file
from tertia_shared.transport.auth.keys import Credentials, Key, KeyKind, write_secret
from tertia_shared.transport.auth.permissions import Permissions, Policy

FILE = "authority.sqlite"
_LAYOUT = Layout(
    "broker",
    (
        """
        CREATE TABLE keys (name TEXT PRIMARY KEY, seed TEXT NOT NULL, made_at INTEGER NOT NULL);
        CREATE TABLE join_tokens (number INTEGER PRIMARY KEY, token TEXT NOT NULL UNIQUE);
        CREATE TABLE agents (
            id TEXT PRIMARY KEY, public_key TEXT NOT NULL UNIQUE, enrolled_at INTEGER NOT NULL
        );
        CREATE TABLE revocations (public_key TEXT PRIMARY KEY, revoked_at INTEGER NOT NULL)
        """,
        """
        CREATE TABLE suspensions (
            public_key TEXT NOT NULL, ends_at INTEGER NOT NULL, has_ended INTEGER NOT NULL DEFAULT 0
        );
        CREATE TABLE cutoffs (revocations INTEGER PRIMARY KEY, issued_until INTEGER NOT NULL)
        """,
    ),
)
_FOR_GOOD = 2**32
"""NATS revokes a key's JWTs up to a time of issue. This one is past any clock's error."""
LISTED_KEYS = 10_000
"""The most revoked keys that the account's JWT names. NATS reads no JWT above 1 MiB, or about 11,000 keys."""
_SUSPENDED_KEYS = 500
SUSPENSION_SECONDS = 600
_UNLIMITED = dict.fromkeys(("subs", "data", "payload", "imports", "exports", "conn", "leaf"), -1)
_JETSTREAM = dict.fromkeys(("mem_storage", "disk_storage", "streams", "consumer"), -1)


Account = Literal["tertia", "lobby", "system"]


def new_join_token() -> str:
    return secrets.token_hex(16)


@dataclass(frozen=True)
class Enrolment:
    """An agent's key as the broker's authority knows it, and whether it is revoked."""

    id: str
    public_key: str
    enrolled_at: datetime
    revoked_at: datetime | None


class Authority:
    """Safe to open from several processes at once. Each object belongs to one thread."""

    def __init__(self, folder: Path, *, create: bool = False) -> None:
        self.folder = folder
        path = folder / FILE
        if not path.exists():
            if not create:
                raise InputError(f"{folder}: no broker has kept its state here")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.touch(mode=0o600)
        self._db = Database(path, _LAYOUT)
        with self._db.transaction():
            self._operator = self._key("operator", KeyKind.OPERATOR)
            self._accounts = {
                name: self._key(name, KeyKind.ACCOUNT) for name in ("tertia", "lobby", "system")
            }
            if not self.join_token():
                self.set_join_token(new_join_token())
            self._shorten_list()
        self._founded: int = self._value("SELECT made_at FROM keys WHERE name = 'operator'")

    def close(self) -> None:
        self._db.close()

    def server_config(self) -> dict[str, Any]:
        """The part of a nats-server's configuration that makes it trust us. It holds no secret."""
        system = self._accounts["system"].public
        operator = {"type": "operator", "system_account": system}
        applicant = self._key("user applicant", KeyKind.USER).public
        bearer = permissions.APPLICANT.as_claims() | {"bearer_token": True}
        return {
            "operator": self._operator.issue(self._operator.public, "tertia", self._founded, operator),
            "system_account": system,
            "default_sentinel": self._accounts["lobby"].issue(applicant, "applicant", self._founded, bearer),
            "resolver_preload": {key.public: self.account_jwt(name) for name, key in self._accounts.items()},
        }

    def account_jwt(self, name: str = "tertia") -> str:
        """Tertia's own account has JetStream, and lists the revoked keys."""
        limits, revoked, changes = _UNLIMITED | {"wildcards": True}, dict[str, int](), 0
        if name == "tertia":
            limits |= _JETSTREAM
            with self._db.transaction():
                revoked, changes = self._revoked(), self._changes()
        claims = {"type": "account", "limits": limits, "revocations": revoked}
        # Nodes keep the JWT that was issued last. Counting the changes orders them whatever the clock does.
        return self._operator.issue(self._accounts[name].public, name, self._founded + changes, claims)

    def _revoked(self) -> dict[str, int]:
        covered, issued_until = self._cutoff()
        keys = self._db.query(
            "SELECT public_key FROM revocations WHERE rowid > ?"
            " UNION SELECT public_key FROM suspensions WHERE NOT has_ended",
            (covered,),
        )
        return {key: _FOR_GOOD for (key,) in keys} | ({"*": issued_until} if covered else {})

    def _changes(self) -> int:
        return int(
            self._value(
                "SELECT (SELECT count(*) FROM revocations) + (SELECT count(*) FROM cutoffs)"
                " + (SELECT count(*) + total(has_ended) FROM suspensions)"
            )
        )

    def _cutoff(self) -> tuple[int, int]:
        """How many of the first revocations are not listed, and the time up to which all JWTs are void."""
        rows = self._db.query("SELECT * FROM cutoffs ORDER BY revocations DESC LIMIT 1")
        return rows[0] if rows else (0, 0)

    def _shorten_list(self) -> None:
        """Replace the older half of a full list by a time. Agents with a JWT that old get a new one."""
        (covered, issued_until), total = self._cutoff(), self._value("SELECT max(rowid) FROM revocations")
        if total and total - covered > LISTED_KEYS:
            covered = total - LISTED_KEYS // 2
            latest = self._value("SELECT max(revoked_at) FROM revocations WHERE rowid <= ?", covered)
            self._db.query("INSERT INTO cutoffs VALUES (?, ?)", (covered, max(latest, issued_until)))

    def _issue_time(self, agent_id: str) -> int:
        """Of an enrolled agent's JWT. Whatever the clock does, it is past the cutoff, and never falls."""
        enrolled_at: int = self._value("SELECT enrolled_at FROM agents WHERE id = ?", agent_id)
        return max(enrolled_at, self._cutoff()[1] + 1)

    def user(self, name: str, allowed: Permissions, account: Account = "tertia") -> Credentials:
        key = self._key(f"user {name}", KeyKind.USER)
        # A service cannot renew its JWT, so no cutoff may ever reach it.
        jwt = self._accounts[account].issue(key.public, name, _FOR_GOOD, allowed.as_claims())
        return Credentials(jwt, key)

    def join_token(self) -> str:
        return self._value("SELECT token FROM join_tokens ORDER BY number DESC LIMIT 1") or ""

    def set_join_token(self, token: str) -> None:
        """A token that was replaced stays so, even if an old setting offers it again."""
        self._db.query("INSERT OR IGNORE INTO join_tokens (token) VALUES (?)", (token,))

    def access_dir(self, role: Role) -> Path:
        """A folder for each role, so that a container can mount its own alone."""
        return self.folder / "access" / role

    def export_access(self) -> None:
        for role in Role:
            if role is Role.AGENT:
                text = self.join_token() + "\n"
            else:
                text = self.user(role, permissions.SERVICES[role]).as_file()
            write_secret(self.access_dir(role) / access_file(role), text)

    def decide(self, applications: Sequence[Application], policy: Policy) -> list[Decision]:
        """The first key to ask for an id gets it. One sync to disk covers the whole batch."""
        with self._db.transaction():
            return [self._decide(application, policy) for application in applications]

    def _decide(self, application: Application, policy: Policy) -> Decision:
        agent_id, key, now = application.id, application.public_key, int(time.time())
        holder = self._value("SELECT public_key FROM agents WHERE id = ?", agent_id)
        allowed = policy(agent_id)
        # Only the key's holder can read the answer, so an enrolled key needs no token.
        if holder != key and not application.is_made_with(self.join_token()):
            refusal = "its join token is not this broker's, or was replaced; set TERTIA_JOIN_TOKEN"
        elif allowed is None:
            refusal = "this system has no place for that id"
        elif holder and self._is_revoked(holder):
            refusal = "it was revoked; `tertia agents release` frees the id for a new key"
        elif self._is_revoked(key):
            refusal = "its key was revoked; delete its files under keys/ in its state folder for a new one"
        elif holder not in (None, key):
            refusal = "another key holds that id; if that key is lost, `tertia agents release` frees the id"
        elif self._is_suspended(key):
            refusal = f"it flooded the bus, and is suspended for {SUSPENSION_SECONDS // 60} minutes"
        elif holder is None and self._value("SELECT 1 FROM agents WHERE public_key = ?", key):
            refusal = "its key is enrolled under another id"
        else:
            self._db.query("INSERT OR IGNORE INTO agents VALUES (?, ?, ?)", (agent_id, key, now))
            jwt = self._accounts["tertia"].issue(
                key, agent_id, self._issue_time(agent_id), allowed.as_claims()
            )
            return Decision(id=agent_id, jwt=jwt)
        return Decision(id=agent_id, refusal=refusal)

    def enrolments(self) -> list[Enrolment]:
        rows = self._db.query(
            "SELECT id, public_key, enrolled_at, revoked_at"
            " FROM agents LEFT JOIN revocations USING (public_key) ORDER BY id"
        )
        return [
            Enrolment(agent_id, key, _time(enrolled), _time(revoked) if revoked else None)
            for agent_id, key, enrolled, revoked in rows
        ]

    def revoke(self, agent_ids: Sequence[str], *, release: bool = False) -> None:
        """Revoke the agents' keys for good, all or none. Their ids stay blocked unless released."""
        with self._db.transaction():
            for agent_id in dict.fromkeys(agent_ids):
                key = self._value("SELECT public_key FROM agents WHERE id = ?", agent_id)
                if key is None:
                    likely = closest(agent_id, (enrolment.id for enrolment in self.enrolments()))
                    hint = f"; did you mean {likely!r}?" if likely else ""
                    raise InputError(f"no agent {agent_id!r} is enrolled{hint}")
                revoked_at = max(int(time.time()), self._issue_time(agent_id))
                self._db.query("INSERT OR IGNORE INTO revocations VALUES (?, ?)", (key, revoked_at))
                if release:
                    self._db.query("DELETE FROM agents WHERE id = ?", (agent_id,))
            self._shorten_list()

    def suspend(self, agent_id: str) -> bool:
        """Revoke an agent's key for a while. Returns whether that changes anything."""
        with self._db.transaction():
            key = self._value("SELECT public_key FROM agents WHERE id = ?", agent_id)
            is_full = self._value("SELECT count(*) FROM suspensions WHERE NOT has_ended") >= _SUSPENDED_KEYS
            if key is None or is_full or self._is_suspended(key):
                return False
            row = key, int(time.time()) + SUSPENSION_SECONDS
            self._db.query("INSERT INTO suspensions (public_key, ends_at) VALUES (?, ?)", row)
            return True

    def end_suspensions(self) -> bool:
        """End those whose time is up. Returns whether there were any."""
        due, now = "NOT has_ended AND ends_at <= ?", int(time.time())
        if is_due := bool(self._value(f"SELECT 1 FROM suspensions WHERE {due}", now)):
            self._db.query(f"UPDATE suspensions SET has_ended = 1 WHERE {due}", (now,))
        return is_due

    def _is_suspended(self, public_key: str) -> bool:
        return bool(
            self._value("SELECT 1 FROM suspensions WHERE public_key = ? AND NOT has_ended", public_key)
        )

    def _is_revoked(self, public_key: str) -> bool:
        return bool(self._value("SELECT 1 FROM revocations WHERE public_key = ?", public_key))

    def _key(self, name: str, kind: KeyKind) -> Key:
        row = name, Key.new(kind).seed, int(time.time())
        self._db.query("INSERT OR IGNORE INTO keys VALUES (?, ?, ?)", row)
        return Key(self._value("SELECT seed FROM keys WHERE name = ?", name))

    def _value(self, query: str, *parameters: object) -> Any:
        rows = self._db.query(query, parameters)
        return rows[0][0] if rows else None


def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
