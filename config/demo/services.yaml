# The contract of the shop's services. `tom check` holds the adapters to it, and `tom openapi` builds on it.
openapi: 3.0.3
info: { title: The shop's services, version: "1" }
paths:
  /users/{id}:
    parameters: [{ $ref: "#/components/parameters/id" }]
    get: { responses: { 200: { $ref: "#/components/responses/User" } } }
  /sessions:
    post: { responses: { 201: { $ref: "#/components/responses/Session" } } }
  /orders:
    get:
      parameters: [{ name: user, in: query, required: true, schema: { type: string } }]
      responses: { 200: { $ref: "#/components/responses/Orders" } }
    post: { responses: { 201: { $ref: "#/components/responses/Placed" } } }
  /orders/{id}:
    parameters: [{ $ref: "#/components/parameters/id" }]
    get: { responses: { 200: { $ref: "#/components/responses/Order" } } }
    delete: { responses: { 204: { description: Cancelled } } }
  /carts/{id}:
    parameters: [{ $ref: "#/components/parameters/id" }]
    get: { responses: { 200: { $ref: "#/components/responses/Cart" } } }
  /products:
    get:
      parameters: [{ name: skus, in: query, required: true, schema: { type: string } }]
      responses: { 200: { $ref: "#/components/responses/Products" } }
  /products/{id}:
    parameters: [{ $ref: "#/components/parameters/id" }]
    get: { responses: { 200: { $ref: "#/components/responses/Product" } } }
  /suggestions/{id}:
    parameters: [{ $ref: "#/components/parameters/id" }]
    get: { responses: { 200: { $ref: "#/components/responses/Skus" } } }
components:
  parameters:
    id: { name: id, in: path, required: true, schema: { type: string } }
  responses:
    User:
      description: A user
      content:
        application/json:
          schema:
            required: [id, name, country]
            properties: { id: { type: integer }, name: { type: string }, country: { type: string }, password_hash: { type: string } }
    Session:
      description: A token for the user
      content: { application/json: { schema: { required: [token], properties: { token: { type: string } } } } }
    Orders:
      description: A user's orders
      content:
        application/json:
          schema:
            required: [orders]
            properties:
              orders: { type: array, items: { required: [id, total], properties: { id: { type: integer }, total: { type: string } } } }
    Placed:
      description: The new order
      content: { application/json: { schema: { type: object, required: [id], properties: { id: { type: integer } } } } }
    Order:
      description: An order
      content:
        application/json:
          schema:
            required: [id, customer, lines]
            properties: { id: { type: integer }, customer: { type: string }, lines: { $ref: "#/components/schemas/Lines" } }
    Cart:
      description: A cart
      content: { application/json: { schema: { required: [lines], properties: { lines: { $ref: "#/components/schemas/Lines" } } } } }
    Product:
      description: A product
      content: { application/json: { schema: { $ref: "#/components/schemas/Product" } } }
    Products:
      description: Those of the products that exist
      content:
        application/json:
          schema:
            type: array
            items: { allOf: [{ $ref: "#/components/schemas/Product" }, { properties: { sku: { type: string } } }] }
    Skus:
      description: Products that the user may like
      content: { application/json: { schema: { type: array, items: { type: string } } } }
  schemas:
    Lines:
      type: array
      items: { type: object, required: [sku, count], properties: { sku: { type: string }, count: { type: integer } } }
    Product:
      type: object
      required: [title, price]
      properties: { title: { type: string }, price: { type: string } }
