//! OBapp wire types, OpenAPI document and client.
