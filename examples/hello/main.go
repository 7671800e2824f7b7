// Hello is the one program in the demo's image.
//
//	hello serve      greets whoever connects to port 7000
//	hello ask HOST   prints HOST's greeting
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"syscall"
	"time"
)

const port = "7000"

func main() {
	log.SetFlags(0)
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 1 && args[0] == "serve":
		err = serve()
	case len(args) == 2 && args[0] == "ask":
		err = ask(args[1])
	default:
		err = errors.New("usage: hello serve | hello ask HOST")
	}
	if err != nil {
		log.Fatal(err)
	}
}

func serve() error {
	name, err := os.Hostname()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", ":"+port)
	if err != nil {
		return err
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		fmt.Fprintf(conn, "Hello, %s! This is %s at %s.\n", conn.RemoteAddr(), name, conn.LocalAddr())
		conn.Close()
	}
}

func ask(host string) error {
	// The server may have started without listening yet.
	for deadline := time.Now().Add(10 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		conn, err := net.DialTimeout("tcp", net.JoinHostPort(host, port), time.Until(deadline))
		if errors.Is(err, syscall.ECONNREFUSED) && time.Now().Before(deadline) {
			continue
		}
		if err != nil {
			return err
		}
		_, err = io.Copy(os.Stdout, conn)
		return errors.Join(err, conn.Close())
	}
}
