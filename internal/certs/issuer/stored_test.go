package issuer

import (
	"os"
	"reflect"
	"testing"

	"yoq/internal/state"
)

func TestStoredOrderOpens(t *testing.T) {
	want := Order{Domain: "*.shop.test", App: "shop", Email: "ops@shop.test", Directory: "https://acme.example/directory", DNS: &DNS{
		Provider: "exec", Secrets: map[string]string{"TOKEN": "dns"}, Config: map[string]string{"resolver": "203.0.113.53:53"},
		Hook: []string{"./hook"}, Dir: "/srv/shop", TimeoutSecs: 300, IntervalSecs: 5,
	}}
	column, err := os.ReadFile("testdata/stored/order.json")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := orderOf(state.Order{Domain: want.Domain, App: want.App, Settings: string(column)}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the order is %+v with %+v, %v", got, got.DNS, err)
	}
}
