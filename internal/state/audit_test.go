package state

import (
	"testing"
	"time"
)

func TestAuditKeepsEachActorsLatest(t *testing.T) {
	db, err := Open(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	_, err = db.sql.ExecContext(t.Context(), `INSERT INTO audit VALUES (NULL, 0, 'quiet', 'old', '', '', 1);
		WITH RECURSIVE turns(n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM turns WHERE n < ?)
		INSERT INTO audit SELECT NULL, 0, 'busy', 'old', '', '', n FROM turns`, auditKept)
	for i := 0; i < 3 && err == nil; i++ {
		err = db.Audit(t.Context(), AuditEntry{Time: time.Now(), Actor: "busy", Action: "new"})
	}
	if err != nil {
		t.Fatal(err)
	}
	log, err := db.AuditLog(t.Context(), 2*auditKept)
	if err != nil || len(log) != auditKept+1 || log[2].Action != "new" || log[auditKept].Actor != "quiet" {
		t.Errorf("got %d entries, %v", len(log), err)
	}
}
