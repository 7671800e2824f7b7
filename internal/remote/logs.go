package remote

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/dashboard"
	"yoq/internal/engine"
	"yoq/runtime"
)

// Logs is [app.Manager.Logs], or with Follow [app.Manager.Follow], for one service on a server.
// The containers that visit is given have only an id and a role.
func Logs(ctx context.Context, c *wire.Client, name, service string, options engine.LogOptions, visit app.LogVisitor) error {
	body, err := c.Open(ctx, http.MethodGet, Path("apps", name, "logs")+"?"+logQuery(service, options), nil)
	if err != nil {
		return err
	}
	defer body.Close()
	outputs := json.NewDecoder(body)
	for {
		var o dashboard.Output
		if err := outputs.Decode(&o); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if o.Skipped > 0 {
			console.Board{}.Warn(fmt.Sprintf("%d bytes came too fast to follow; without -f nothing is left out", o.Skipped))
		}
		var from engine.Container
		from.ID = o.Container
		from.Config.Role = &container.Role{Kind: container.Service, Name: o.Service, Replica: o.Replica}
		record := runtime.Record{Time: time.UnixMicro(int64(o.Time * 1e6)), Stderr: o.Stream == "stderr", Data: []byte(o.Text)}
		if err := visit(from, record); err != nil {
			return err
		}
	}
}

func logQuery(service string, options engine.LogOptions) string {
	tail := strconv.Itoa(options.Tail)
	switch options.Tail {
	case -1:
		tail = "all"
	case 0:
		tail = "none"
	}
	query := url.Values{"service": {service}, "follow": {strconv.FormatBool(options.Follow)}, "tail": {tail}}
	if since := options.Since.Unix(); since > 0 {
		query.Set("since", fmt.Sprint(since))
	}
	return query.Encode()
}
