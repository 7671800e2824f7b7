package alert

import (
	"encoding/json"
	"os"
	"reflect"
	"testing"
)

func TestStoredLedgerOpens(t *testing.T) {
	const webhook = "https://hooks.example/shop"
	notice := Notice{
		App: "shop", Service: "web", Metric: CPU, Threshold: 90, Current: new(97.5), Severity: "warning", State: Firing, FiredAt: 1798009983,
	}
	want := Ledger{
		Raised: map[Metric]Entry{CPU: {State: State{Phase: Firing, Breaches: 3, Blanks: 1}, Notice: notice, Webhook: webhook}},
		Outbox: []Delivery{{Notice: notice, Webhook: webhook, Failures: 2}},
	}
	column, err := os.ReadFile("testdata/stored/ledger.json")
	if err != nil {
		t.Fatal(err)
	}
	var got Ledger
	if err := json.Unmarshal(column, &got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the ledger is %+v, %v", got, err)
	}
}
