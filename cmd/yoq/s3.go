package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"yoq/internal/api"
	"yoq/internal/engine"
	"yoq/internal/s3"
	"yoq/internal/view"
)

func newS3Command() *cobra.Command {
	var rotate, json bool
	credentials := &cobra.Command{
		Use: "credentials [flags]", Short: "Print the keys for clients of `yoq serve --s3-port`", Args: takes(0, 0),
		RunE: withEngine(func(ctx context.Context, e *engine.Engine, _ []string) error {
			keys, err := s3.EnsureCredentials(e.Dir(), rotate)
			if rotate {
				err = api.Audited(ctx, e.DB(), "s3_credentials_rotate", keys.AccessKeyID, err)
			}
			if err != nil {
				return err
			} else if json {
				return view.JSON(os.Stdout, keys)
			}
			_, err = fmt.Printf("AWS_ACCESS_KEY_ID=%s\nAWS_SECRET_ACCESS_KEY=%s\n", keys.AccessKeyID, keys.SecretAccessKey)
			return err
		}),
	}
	credentials.Flags().BoolVar(&rotate, "rotate", false, "First replace them, which also ends every presigned URL")
	jsonFlag(credentials, &json)
	return group("s3", "Manage the S3 gateway", credentials)
}
