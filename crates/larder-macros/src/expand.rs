//! The two functions that take the place of the user's: one that reads through the cache, and one
//! that returns the cache.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::ext::IdentExt;
use syn::{Ident, ItemFn, Result, Signature, parse_quote};

use crate::argument::Argument;
use crate::function::Function;
use crate::output::Output;
use crate::settings::Settings;

pub(crate) fn cached(settings: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let settings = Settings::parse(settings)?;
    let function = Function::parse(item, &settings.skipped)?;
    let output = Output::parse(&function.item.sig.output, &settings.larder)?;
    let (skipped, keyed) =
        function.arguments.iter().partition(|argument| settings.skipped.contains(&argument.name));
    let expansion = Expansion { settings: &settings, function: &function, output, keyed, skipped };
    let (reader, accessor) = (expansion.reader(), expansion.accessor());
    Ok(quote!(#reader #accessor))
}

struct Expansion<'a> {
    settings: &'a Settings,
    function: &'a Function,
    output: Output,
    keyed: Vec<&'a Argument>,
    skipped: Vec<&'a Argument>,
}

impl Expansion<'_> {
    /// Has the user's name, visibility and attributes.
    fn reader(&self) -> ItemFn {
        let (larder, accessor) = (&self.settings.larder, self.accessor_name());
        let Output { returns, value, public, .. } = &self.output;
        let key = match self.keyed[..] {
            [only] => only.look_up(),
            _ => {
                let key = pack(&self.keyed, Argument::own);
                quote!(&#key)
            }
        };
        let (skipped, load, path) = (pack(&self.skipped, Argument::own), self.load(), self.path());
        let key_parts = self.keyed.iter().map(|argument| argument.owned_type());
        let read = Ident::new("read", Span::mixed_site());
        let inputs =
            self.function.arguments.iter().map(|Argument { name, ty, .. }| quote!(#name: #ty));

        let mut reader = self.function.item.clone();
        reader.sig.inputs = parse_quote!(#(#inputs),*);
        reader.sig.output = parse_quote!(-> #public);
        reader.block.stmts = parse_quote! {
            #load
            #(#larder::expansion::check_key::<#key_parts>();)*
            #larder::expansion::check_value::<#value>();
            let #read =
                #larder::expansion::read(#accessor(), #key, move || #skipped, __larder_load).await;
            #returns::from_read(#read, #path)
        };
        reader
    }

    /// The body stays a function with the signature that the user wrote, so that `?`, `return` and
    /// patterns mean what they did. Its future is boxed in a second function: were that done in the
    /// reader, a recursive body's `Send` would depend on itself.
    fn load(&self) -> TokenStream {
        let larder = &self.settings.larder;
        let Output { returns, value, error, .. } = &self.output;
        let ItemFn { sig, block, .. } = &self.function.item;
        let signature = Signature { ident: format_ident!("__larder_body"), ..sig.clone() };
        let [key, skipped] = [&self.keyed, &self.skipped].map(|arguments| {
            let names = pack(arguments, |Argument { name, .. }| quote!(#name));
            let types = pack(arguments, Argument::owned_type);
            quote!(#names: #types)
        });
        let lent = self.function.arguments.iter().map(Argument::lend);
        quote! {
            #signature #block

            fn __larder_load(#key, #skipped) -> #larder::expansion::Loading<#value, #error> {
                ::std::boxed::Box::pin(async move {
                    #returns::into_result(__larder_body(#(#lent),*).await)
                })
            }
        }
    }

    fn accessor(&self) -> TokenStream {
        let Settings { larder, calls, checks, configure, .. } = self.settings;
        let Output { value, error, check, .. } = &self.output;
        let ItemFn { vis, sig, attrs, .. } = &self.function.item;
        let (name, path) = (self.accessor_name(), self.path());
        let key = pack(&self.keyed, Argument::owned_type);
        let cache = quote!(#larder::Cache<#key, #value, #error, #larder::WithoutLoader>);
        let configure =
            configure.as_ref().map_or(quote!(::core::convert::identity), |f| quote!(#f));
        let doc = format!("The cache of [`{}()`].", sig.ident.unraw());
        let hidden = attrs.iter().filter(|attribute| {
            attribute.path().is_ident("doc")
                && attribute.parse_args::<Ident>().is_ok_and(|word| word == "hidden")
        });
        quote! {
            #[doc = #doc]
            #(#hidden)*
            #vis fn #name() -> &'static #cache {
                #(#checks)*
                #check
                static __LARDER_CACHE: ::std::sync::OnceLock<#cache> = ::std::sync::OnceLock::new();
                __LARDER_CACHE.get_or_init(|| {
                    #larder::expansion::build(
                        #larder::Cache::<#key, #value, #error>::pull_through().name(#path) #(#calls)*,
                        #configure,
                        #path,
                    )
                })
            }
        }
    }

    fn accessor_name(&self) -> Ident {
        // Marked as the macro's own, so that lints on the user's name do not fire a second time.
        let name = &self.function.item.sig.ident;
        format_ident!("{}_cache", name, span = Span::call_site().located_at(name.span()))
    }

    /// The function's path as a string, for the cache's default name and for panics.
    fn path(&self) -> TokenStream {
        let name = self.function.item.sig.ident.unraw().to_string();
        quote!(::core::concat!(::core::module_path!(), "::", #name))
    }
}

/// One argument stands for itself, and any other number is a tuple.
fn pack(arguments: &[&Argument], part: impl Fn(&Argument) -> TokenStream) -> TokenStream {
    match arguments {
        [only] => part(only),
        _ => {
            let parts = arguments.iter().map(|argument| part(argument));
            quote!((#(#parts),*))
        }
    }
}
