// Mkimages builds the test images from the distribution's packages, and stores
// them in a directory that docker-registry can serve.
//
//	mkimages [-whole] DIR
//
// It needs apt's package index, but no privilege and no public registry.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/remote"

	"yoq/test/internal/distribution"
)

var whole = flag.Bool("whole", false, "keep the manuals, translations and Perl, which no test reads")

func main() {
	log.SetFlags(0)
	flag.Parse()
	if flag.NArg() != 1 {
		log.Fatal("usage: mkimages [-whole] DIR")
	}
	if err := run(flag.Arg(0)); err != nil {
		log.Fatal("mkimages: ", err)
	}
}

func run(dir string) error {
	work, err := os.MkdirTemp("", "mkimages")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)

	images, err := buildImages(work)
	if err != nil {
		return err
	}
	// Make trusts dir once it exists, so it appears only when complete.
	staging, err := filepath.Abs(dir + ".new")
	if err != nil {
		return err
	}
	if err := errors.Join(os.RemoveAll(staging), os.MkdirAll(staging, 0o755)); err != nil {
		return err
	}
	if err := store(work, staging, images); err != nil {
		return err
	}
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	return os.Rename(staging, dir)
}

// store pushes the images to a registry of its own, which opens no port.
func store(work, storage string, images []image) error {
	socket := filepath.Join(work, "registry.sock")
	server, err := distribution.Start(work, distribution.Config{Network: "unix", Address: socket, Storage: storage}, time.Minute)
	if err != nil {
		return err
	}
	defer server.Stop()

	transport := &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}}
	for _, image := range images {
		tag, err := name.NewTag("localhost:5000/" + image.name)
		if err != nil {
			return err
		}
		assembled, err := image.assemble()
		if err != nil {
			return fmt.Errorf("assemble %s: %w", image.name, err)
		}
		if err := remote.Write(tag, assembled, remote.WithTransport(transport)); err != nil {
			return fmt.Errorf("store %s: %w", image.name, err)
		}
		log.Printf("%-8s %2d layers", image.name, len(image.layers))
	}
	return nil
}
