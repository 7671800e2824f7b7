package consensus

import (
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/raft/v3"
	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"yoq/internal/atomicfile"
)

// logFile is the database in a server's directory.
const logFile = "raft.db"

const (
	diskVersion = 1
	schema      = `
	CREATE TABLE entries (number INTEGER PRIMARY KEY, entry BLOB NOT NULL);
	CREATE TABLE server (
		id          INTEGER NOT NULL,
		tokens      TEXT NOT NULL,    -- a fingerprint
		incarnation TEXT NOT NULL,
		founders    TEXT NOT NULL,
		hard_state  BLOB NOT NULL,
		snapshot    INTEGER NOT NULL  -- names the file snapshot.N
	);
	PRAGMA user_version = 1`
)

// disk holds the log in SQLite, synced at each change. A snapshot is a file
// beside it, so that writing one holds up no entry, and counts once a row names it.
type disk struct {
	db          *sql.DB
	dir         string
	incarnation string
	// founders is empty until the server knows its cluster.
	founders string
	snapshot uint64
	hard     *pb.HardState
}

func openDisk(dir string, id uint64, tokens string) (*disk, error) {
	path := filepath.Join(dir, logFile)
	options := url.Values{"_pragma": {"locking_mode(exclusive)", "journal_mode(wal)", "synchronous(full)"}}
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: options.Encode()}).String())
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	d := &disk{db: db, dir: dir, hard: new(pb.HardState)}
	if err := d.identify(id, tokens); err != nil {
		if damaged(err) {
			err = fmt.Errorf("%w; %s", err, replaceServer)
		}
		return nil, errors.Join(fmt.Errorf("open %s: %w", path, err), db.Close())
	}
	return d, nil
}

// replaceServer is the remedy for a log that cannot be trusted.
const replaceServer = "run `yoq cluster remove` with this server's id, delete its cluster directory and give it a new --id"

func damaged(err error) bool {
	e, ok := errors.AsType[*sqlite.Error](err)
	return ok && (e.Code() == sqlite3.SQLITE_CORRUPT || e.Code() == sqlite3.SQLITE_NOTADB)
}

func (d *disk) identify(id uint64, tokens string) error {
	return d.transact(func(tx *sql.Tx) error {
		var version int
		err := tx.QueryRow("PRAGMA user_version").Scan(&version)
		if version > diskVersion {
			return fmt.Errorf("it has format %d, and this yoq knows up to %d; upgrade yoq", version, diskVersion)
		} else if err == nil && version == 0 {
			_, err = tx.Exec(schema+"; INSERT INTO server VALUES (0, '', ?, '', x'', 0)", rand.Text())
		}
		if err == nil { // Until it is in a cluster, a mistake can be corrected.
			_, err = tx.Exec("UPDATE server SET id = ?, tokens = ? WHERE founders = ''", id, tokens)
		}
		var storedID uint64
		var storedTokens string
		var hard []byte
		if err == nil {
			err = tx.QueryRow("SELECT * FROM server").Scan(&storedID, &storedTokens, &d.incarnation, &d.founders, &hard, &d.snapshot)
		}
		switch {
		case err != nil:
			return err
		case storedID != id:
			return fmt.Errorf("it is the log of server %d; start with --id %[1]d", storedID)
		case storedTokens != tokens:
			return errors.New("its cluster has another join token or API token; start with those that it was made with")
		}
		return proto.Unmarshal(hard, d.hard)
	})
}

func (d *disk) transact(change func(*sql.Tx) error) error {
	tx, err := d.db.Begin()
	if err != nil {
		return err
	}
	if err := change(tx); err != nil {
		_ = tx.Rollback() // SQLite has done so already after some errors.
		return err
	}
	return tx.Commit()
}

func (d *disk) close() error { return d.db.Close() }

// enrol records the server's cluster. A founder also gets the first snapshot.
func (d *disk) enrol(founders string, first *pb.Snapshot) error {
	if first != nil {
		if err := d.writeSnapshot(first); err != nil {
			return err
		}
	}
	d.founders, d.snapshot = founders, first.GetMetadata().GetIndex()
	_, err := d.db.Exec("UPDATE server SET founders = ?, snapshot = ?", d.founders, d.snapshot)
	return err
}

func (d *disk) snapshotPath(index uint64) string {
	return filepath.Join(d.dir, fmt.Sprint("snapshot.", index))
}

func (d *disk) writeSnapshot(snapshot *pb.Snapshot) error {
	data, err := proto.Marshal(snapshot)
	if err != nil {
		return err
	}
	return atomicfile.Replace(d.snapshotPath(snapshot.GetMetadata().GetIndex()), func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

func (d *disk) load() (*raft.MemoryStorage, error) {
	memory, snapshot := raft.NewMemoryStorage(), new(pb.Snapshot)
	if d.snapshot > 0 {
		data, err := os.ReadFile(d.snapshotPath(d.snapshot))
		if err == nil {
			err = proto.Unmarshal(data, snapshot)
		}
		if err == nil && snapshot.GetMetadata().GetIndex() != d.snapshot {
			err = fmt.Errorf("%s is cut short", d.snapshotPath(d.snapshot))
		}
		if err == nil {
			err = memory.ApplySnapshot(snapshot)
		}
		if err != nil {
			return nil, fmt.Errorf("read the cluster's snapshot: %w; %s", err, replaceServer)
		}
	}
	entries, err := d.entries()
	if err != nil {
		return nil, fmt.Errorf("read the cluster's log: %w; %s", err, replaceServer)
	}
	hard := &pb.HardState{
		Term:   new(max(d.hard.GetTerm(), snapshot.GetMetadata().GetTerm())),
		Vote:   d.hard.Vote,
		Commit: new(max(d.hard.GetCommit(), d.snapshot)), // It is not stored at each change.
	}
	return memory, errors.Join(memory.Append(entries), memory.SetHardState(hard), d.sweep())
}

func (d *disk) entries() (entries []*pb.Entry, _ error) {
	rows, err := d.db.Query("SELECT entry FROM entries ORDER BY number")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	for last := d.snapshot; rows.Next(); {
		var data []byte
		if err := rows.Scan(&data); err != nil {
			return nil, err
		}
		entry := new(pb.Entry)
		if err := proto.Unmarshal(data, entry); err != nil {
			return nil, err
		}
		if entry.GetIndex() > last+1 {
			return nil, fmt.Errorf("entry %d is missing", last+1)
		}
		entries, last = append(entries, entry), entry.GetIndex()
	}
	return entries, rows.Err()
}

func (d *disk) save(ready raft.Ready) error {
	if !raft.IsEmptyHardState(ready.HardState) {
		d.hard = ready.HardState
	}
	received := !raft.IsEmptySnap(ready.Snapshot)
	// A server must not restart with older members than it has acted on.
	reconfigures := slices.ContainsFunc(ready.CommittedEntries, func(e *pb.Entry) bool { return e.GetType() == pb.EntryConfChange })
	if !ready.MustSync && !received && !reconfigures {
		return nil
	}
	if received {
		if err := d.writeSnapshot(ready.Snapshot); err != nil {
			return err
		}
		d.snapshot = ready.Snapshot.GetMetadata().GetIndex()
	}
	err := d.transact(func(tx *sql.Tx) error {
		hard, err := proto.Marshal(d.hard)
		if err == nil {
			_, err = tx.Exec("UPDATE server SET hard_state = ifnull(?, x''), snapshot = ?", hard, d.snapshot)
		}
		if err == nil && received {
			_, err = tx.Exec("DELETE FROM entries")
		}
		if err != nil || len(ready.Entries) == 0 {
			return err
		}
		return replaceTail(tx, ready.Entries)
	})
	if err == nil && received {
		err = d.sweep()
	}
	return err
}

func replaceTail(tx *sql.Tx, entries []*pb.Entry) error {
	if _, err := tx.Exec("DELETE FROM entries WHERE number >= ?", entries[0].GetIndex()); err != nil {
		return err
	}
	insert, err := tx.Prepare("INSERT INTO entries VALUES (?, ?)")
	if err != nil {
		return err
	}
	defer insert.Close()
	for _, entry := range entries {
		data, err := proto.Marshal(entry)
		if err == nil {
			_, err = insert.Exec(entry.GetIndex(), data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// compact adopts a snapshot that has been written, and drops the entries that it covers.
func (d *disk) compact(index uint64) error {
	d.snapshot = index
	err := d.transact(func(tx *sql.Tx) error {
		_, err := tx.Exec("UPDATE server SET snapshot = ?1; DELETE FROM entries WHERE number <= ?1", index)
		return err
	})
	if err != nil {
		return err
	}
	return d.sweep()
}

// sweep removes the snapshots that are older than the one that counts.
func (d *disk) sweep() error {
	files, errs := os.ReadDir(d.dir)
	for _, file := range files {
		var index uint64
		if _, err := fmt.Sscanf(file.Name(), "snapshot.%d", &index); err == nil && index < d.snapshot && file.Name() == filepath.Base(d.snapshotPath(index)) {
			errs = errors.Join(errs, os.Remove(d.snapshotPath(index)))
		}
	}
	return errs
}
