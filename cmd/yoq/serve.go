package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"yoq/internal/api"
	"yoq/internal/app"
	"yoq/internal/cluster/wire"
	"yoq/internal/console"
	"yoq/internal/container"
	"yoq/internal/engine"
)

type serveFlags struct {
	port   uint16
	s3Bind netip.Addr
	s3Port uint16
	proxyFlags
	log logFlag
}

type proxyFlags struct {
	proxyBind netip.Addr
	proxyPort uint16
}

func (f *proxyFlags) register(flags *pflag.FlagSet) {
	flags.Func("http-proxy-bind", "Have apps' HTTP routes listen on this `address`", one(&f.proxyBind, container.ParseAddr))
	flags.Func("http-proxy-port", "Have them listen on this `port`", one(&f.proxyPort, parsePort))
}

type logFlag string

func (f *logFlag) register(flags *pflag.FlagSet) {
	flags.Func("log-format", "Write the log in this `format`: json or text (default json)", one((*string)(f), oneOf("json", "text")))
}

func (f logFlag) logger() *slog.Logger {
	if f == "text" {
		return slog.New(slog.NewTextHandler(os.Stderr, nil))
	}
	return slog.New(slog.NewJSONHandler(os.Stderr, nil))
}

func newServeCommand() *cobra.Command {
	f := serveFlags{port: wire.APIPort}
	cmd := &cobra.Command{
		Use: "serve [flags]", Short: "Serve the HTTP API on 127.0.0.1", Args: takes(0, 0),
		Long: "Serve the HTTP API on 127.0.0.1, until Ctrl-C.\n\n" +
			"Requests need the token in the state directory's api_token, which is made if\nit is absent, or one from `yoq token create`.",
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error { return f.serve(ctx, e) }),
	}
	flags := cmd.Flags()
	flags.Func("port", "Serve the API on this `port` (default 7700)", one(&f.port, parsePort))
	flags.Func("s3-port", "Also serve S3 on this `port`, to clients that sign with the keys of \"yoq s3 credentials\"", one(&f.s3Port, parsePort))
	flags.Func("s3-bind", "Have that port on this `address` (default 127.0.0.1)", one(&f.s3Bind, container.ParseAddr))
	f.register(flags)
	f.log.register(flags)
	return cmd
}

func (f *serveFlags) serve(ctx context.Context, e *engine.Engine) error {
	ctx, again := console.Interrupts(ctx)
	log := f.log.logger()
	home, err := engine.Home()
	if err != nil {
		return err
	}
	server, err := api.New(api.Config{Engine: e, Home: home, Version: version, Log: log})
	if err != nil {
		return err
	}
	listener, signed, err := f.listen()
	if err != nil {
		return err
	}
	restore, err := app.New(e, app.LogObserver(log)).RouteAt(ctx, f.proxyBind, f.proxyPort)
	if err != nil {
		return err
	}
	defer restore()

	if term.IsTerminal(unix.Stdout) { // Anything else may be a log, which must not hold a token.
		fmt.Println("Dashboard:", server.DashboardLink(listener.Addr()))
	}

	ended := make(chan error, 1)
	go func() { ended <- server.Serve(ctx, listener, signed) }()
	select {
	case err := <-ended:
		log.Info("stopped")
		return err
	case <-again:
		return errors.New("stopped with requests under way")
	}
}

// listen returns no second listener unless S3 has a port.
func (f *serveFlags) listen() (plain, signed net.Listener, err error) {
	loopback := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	if f.s3Bind.IsValid() && f.s3Port == 0 {
		return nil, nil, errors.New("--s3-bind is for the port of S3; add --s3-port")
	}
	if plain, err = net.Listen("tcp", netip.AddrPortFrom(loopback, f.port).String()); err != nil {
		return nil, nil, fmt.Errorf("%w; choose another port with --port", err)
	}
	if f.s3Port != 0 {
		if signed, err = net.Listen("tcp", netip.AddrPortFrom(cmp.Or(f.s3Bind, loopback), f.s3Port).String()); err != nil {
			return nil, nil, fmt.Errorf("%w; choose another with --s3-port or --s3-bind", err)
		}
	}
	return plain, signed, nil
}
